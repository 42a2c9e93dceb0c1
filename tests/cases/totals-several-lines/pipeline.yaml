name: t
streams:
  s:
    fields:
      item: text
      qty: int
      amount: decimal(10,2)
