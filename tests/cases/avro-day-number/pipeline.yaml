name: t
streams:
  s:
    fields:
      id: int
      due: date
