events: 500000
