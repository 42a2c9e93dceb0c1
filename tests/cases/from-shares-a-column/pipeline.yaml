name: t
streams:
  s:
    fields:
      sku: text
      family: {type: text, from: [sku], extract: '^([A-Z]+)-'}
      qty: int
