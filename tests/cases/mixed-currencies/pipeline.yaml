name: t
streams:
  s:
    fields:
      id: int
      amount: decimal(10,2)
