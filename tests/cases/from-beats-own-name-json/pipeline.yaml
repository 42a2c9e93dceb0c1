name: t
streams:
  s:
    fields:
      id: {type: text, from: [data.id]}
      event: {type: text, from: [id]}
