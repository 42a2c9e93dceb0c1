name: t
streams:
  s:
    fields:
      id: int
      built: {type: date, max: 2024-12-31}
