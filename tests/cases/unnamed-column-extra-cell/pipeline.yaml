name: t
streams:
  s:
    fields:
      id: int
      description: text
      note: text
