name: t
streams:
  s:
    fields:
      fruit: text
      amount: int
