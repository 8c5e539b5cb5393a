"""The linear algebra that the analyses share."""
