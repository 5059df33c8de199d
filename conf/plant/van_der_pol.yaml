name: VanDerPol
