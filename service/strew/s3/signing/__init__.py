"""Proves which key sent a request."""
