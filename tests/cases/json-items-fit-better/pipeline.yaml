name: t
streams:
  s:
    fields:
      id: int
      currency: text
      total: decimal(10,2)
      sku: text
      quantity: int
