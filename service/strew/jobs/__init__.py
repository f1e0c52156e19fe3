"""Background work: scrub, repair, gc, moves, lifecycle and the catalog's journal."""
