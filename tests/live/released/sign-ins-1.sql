CREATE TABLE invitations (address TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE radios (address TEXT PRIMARY KEY, json TEXT NOT NULL);
INSERT INTO invitations VALUES ('b1b1bdb480c61d075300d9bff7d9cb69cf31695ea048e478facadf426e8d0fb0', '{"created":1798123456.5,"expires":9798123456,"user":"sip:ann@poc.example","version":1}');
INSERT INTO radios VALUES ('3c469e9d6c5875d37a43f353d4f88e61fcf812c66eee3457465a40b0da4153e0', '{"agent":"Mozilla/5.0","created":1798123456.5,"user":"sip:bob@poc.example","version":1}');
