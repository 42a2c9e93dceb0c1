name: t
streams:
  s:
    fields:
      type: text
      name: {from: [properties.name]}
      pop: {type: int, from: [properties.pop]}
