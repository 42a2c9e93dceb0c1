name: t
streams:
  s:
    fields:
      id: int
      margin: int
