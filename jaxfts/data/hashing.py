"""The hash by which saved fits and studies know what they were made from."""

import hashlib

_LENGTH = 16


def short_hash(text: str) -> str:
    """It is the same on every machine. Stored files hold it, so it must never change."""
    return hashlib.sha256(text.encode()).hexdigest()[:_LENGTH]
