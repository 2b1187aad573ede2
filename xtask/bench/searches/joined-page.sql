\set l random(1, 10)
SELECT t.id, t.subject FROM ticket t JOIN ticket_label tl ON tl.ticket_id = t.id WHERE tl.label_id = :l ORDER BY t.id DESC LIMIT 10;
