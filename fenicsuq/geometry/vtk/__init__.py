"""Reading the files of VTK and ParaView."""
