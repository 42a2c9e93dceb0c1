name: t
streams:
  s:
    fields:
      id: {type: int, from: [after.id]}
      due: {type: date, from: [after.due]}
      op: text
