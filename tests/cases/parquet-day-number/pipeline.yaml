name: t
streams:
  s:
    fields:
      id: int
      due: date
      sent: {type: date, format: epoch_days}
