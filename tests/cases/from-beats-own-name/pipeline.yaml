name: t
streams:
  s:
    fields:
      id: int
      date: {type: date, from: [value_date]}
      booked: {type: date, from: [date]}
