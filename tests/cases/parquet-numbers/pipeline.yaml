name: t
streams:
  s:
    fields:
      id: int
      f: float
      price: decimal(6,2)
      d: decimal(38,18)
      u: int
      big: text
      cents: decimal(8,2)
