name: t
streams:
  s:
    fields:
      id: int
      amount: decimal(10,2)
      fee: decimal(10,2)
