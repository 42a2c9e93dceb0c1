name: t
streams:
  s:
    fields:
      id: int
      value: {type: float, from: [reading.value]}
      ref: text
