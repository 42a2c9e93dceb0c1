name: t
streams:
  s:
    fields:
      price: float
      sign: {from: [Price], extract: '^\D'}
