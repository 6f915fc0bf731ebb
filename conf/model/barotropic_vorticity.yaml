name: barotropic_vorticity
