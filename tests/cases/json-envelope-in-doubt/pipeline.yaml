name: t
streams:
  s:
    fields:
      id: int
      status: text
      amount: decimal(10,2)
      currency: text
