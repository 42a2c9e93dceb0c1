name: t
streams:
  s:
    on_invalid: refuse
    fields:
      time: timestamp
      depth: int
      salinity: float
