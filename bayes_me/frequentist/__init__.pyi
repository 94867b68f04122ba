from . import mgee2 as mgee2
