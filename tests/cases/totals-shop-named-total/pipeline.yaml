name: t
streams:
  s:
    fields:
      merchant: text
      category: text
      amount: decimal(10,2)
