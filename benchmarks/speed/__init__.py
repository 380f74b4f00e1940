"""Times beside other libraries, and at scale."""
