-- A freight forwarder, as an ORM would lay it out: UUID keys, several timestamps, tokens and a JSON document in each row.
CREATE TABLE shipper (id uuid PRIMARY KEY, created timestamptz, name text, plan text, api_key text);
CREATE TABLE booking (
  id uuid PRIMARY KEY, shipper_id uuid REFERENCES shipper, created timestamptz, updated timestamptz, departs timestamptz,
  status text, lane int, reference text, request_id uuid, details jsonb);
CREATE TABLE container (
  id uuid PRIMARY KEY, booking_id uuid REFERENCES booking, created timestamptz, updated timestamptz, kind text, seal text,
  weight numeric, details jsonb);
CREATE TABLE movement (
  id uuid PRIMARY KEY, container_id uuid REFERENCES container, booking_id uuid REFERENCES booking, created timestamptz,
  kind text, port int, message_id uuid, details jsonb);
CREATE TABLE invoice (
  id uuid PRIMARY KEY, booking_id uuid REFERENCES booking, created timestamptz, paid timestamptz, amount numeric, number text);
CREATE TABLE job (id bigserial PRIMARY KEY, created timestamptz DEFAULT now(), kind int, booking_id uuid, token text);

CREATE FUNCTION key_of(kind text, n int) RETURNS uuid IMMUTABLE RETURN md5(kind || n)::uuid;
CREATE FUNCTION moment(n int, total int) RETURNS timestamptz STABLE
  RETURN timestamptz '2025-01-01' + (n + random()) / total * interval '365 days';
INSERT INTO shipper SELECT key_of('s', n), moment(n, 40000), 'Shipper ' || n, (ARRAY['free', 'free', 'pro'])[1 + n % 3], md5('k' || n)
  FROM generate_series(1, 40000) n;
INSERT INTO booking SELECT key_of('b', n), key_of('s', 1 + (39999 * random() ^ 3)::int), moment(n, 200000), moment(n + 500, 200000),
    date_trunc('hour', moment(n + 5000, 200000)), CASE WHEN n > 195000 THEN 'open' WHEN n % 20 = 0 THEN 'void' ELSE 'closed' END,
    (400 * random() ^ 2)::int, md5('r' || n), gen_random_uuid(), jsonb_build_object('trace', gen_random_uuid(), 'terms', n % 7)
  FROM generate_series(1, 200000) n;
INSERT INTO container SELECT key_of('c', n), key_of('b', 1 + (n - 1) * 2 / 3), moment(n, 300000), moment(n + 900, 300000),
    (ARRAY['dry', 'dry', 'reefer', 'tank'])[1 + n % 4], md5('x' || n), round((30000 * random())::numeric, 1),
    jsonb_build_object('trace', gen_random_uuid())
  FROM generate_series(1, 300000) n;
INSERT INTO movement SELECT gen_random_uuid(), key_of('c', c), key_of('b', 1 + (c - 1) * 2 / 3), moment(n, 600000),
    (ARRAY['loaded', 'landed'])[1 + n % 2], (90 * random() ^ 2)::int, gen_random_uuid(), jsonb_build_object('trace', gen_random_uuid())
  FROM generate_series(1, 600000) n, LATERAL (SELECT (n + 1) / 2 AS c) own;
INSERT INTO invoice SELECT gen_random_uuid(), key_of('b', n), moment(n, 200000), CASE WHEN n < 190000 THEN moment(n + 9000, 200000) END,
    round((9000 * random())::numeric, 2), 'INV-' || n
  FROM generate_series(1, 200000) n;
INSERT INTO job (kind, booking_id, token) SELECT n % 5, key_of('b', n), md5(n::text) FROM generate_series(1, 5000) n;
CREATE INDEX ON booking (shipper_id);
CREATE INDEX ON container (booking_id);
CREATE INDEX ON movement (container_id);
CREATE INDEX ON invoice (booking_id);
