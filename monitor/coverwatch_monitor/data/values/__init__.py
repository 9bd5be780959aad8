"""What a segment's or a feature's value means, however it is spelled."""
