"""Reading Abaqus input: its syntax, the definitions that it makes, and the mesh that they amount to."""
