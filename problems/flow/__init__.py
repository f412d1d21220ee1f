"""What the flow problems share, whatever their finite element: boundary keys, inflow profiles and fluxes."""
