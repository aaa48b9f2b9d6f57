events: 300000
