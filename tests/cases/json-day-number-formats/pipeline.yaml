name: t
streams:
  s:
    fields:
      id: int
      a: {type: date, format: epoch_days}
      b: {type: date, format: spreadsheet}
