name: t
streams:
  s:
    fields:
      code: text
      town: text
      ordered: date
      packed: timestamp
      amount: decimal(10,2)
      paid: bool
