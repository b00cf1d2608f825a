"""Files on a disk or in object storage: where they are, and how to change them safely."""
