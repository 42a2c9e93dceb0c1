name: t
streams:
  s:
    fields:
      id: {type: int, from: [payload.after.id]}
      due: {type: date, from: [payload.after.due]}
      changed: {type: timestamp, from: [payload.after.changed]}
