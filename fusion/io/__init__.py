"""The centre's sockets and files. The mathematics lies outside this folder."""
