"""What engines may reuse: the search for peaks, the warm start, whitening and importance sampling."""
