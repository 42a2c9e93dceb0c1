name: t
streams:
  s:
    fields:
      date: date
      payee: text
      amount: decimal(10,2)
