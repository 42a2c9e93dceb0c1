name: t
streams:
  s:
    records: results
    fields:
      id: int
      status: text
      amount: decimal(10,2)
      currency: text
