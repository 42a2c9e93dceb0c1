name: t
streams:
  s:
    fields:
      id: int
      due: date
      paid: timestamp
      amount: decimal(10,2)
