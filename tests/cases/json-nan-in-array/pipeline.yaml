name: t
streams:
  s:
    fields:
      id: int
      note: text
      v: float
      n: int
      cost: decimal(8,2)
