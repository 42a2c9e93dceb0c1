name: t
streams:
  s:
    fields:
      step: int
      loss: float
