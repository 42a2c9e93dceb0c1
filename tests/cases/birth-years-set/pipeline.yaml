name: t
streams:
  s:
    fields:
      member: int
      date_of_birth: {type: date, two_digit_years: 1930}
