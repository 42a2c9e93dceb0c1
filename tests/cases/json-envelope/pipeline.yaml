name: t
streams:
  s:
    fields:
      id: int
      name: text
      bikes: int
