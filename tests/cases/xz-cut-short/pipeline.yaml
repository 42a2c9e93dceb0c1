name: t
streams:
  s:
    fields:
      id: int
      n: int
