"""The operations, a file per family. Importing a file enters its operations in the table."""
