class UnavailableError(Exception):
    """No SIMD kernel can be had. The message continues "because ..." and names the remedy."""
