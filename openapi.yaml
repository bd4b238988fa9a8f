openapi: 3.1.0
info:
  title: memberd
  version: 0.1.0
  summary: Is this key on the list?
  description: |
    Every route that concerns one set exists twice: bare, for the set `default`, and under
    `/sets/{name}`. Apart from `/deny` and `/allow`, a lookup answers 200 for yes and for no; an error never means "not a member".
    An unknown query parameter is a 400, as is a repeated one that is no array, and so is a form body that holds a route's parameters.
    Every reply has an `X-Request-Id`, and `Cache-Control: no-store`; `/filter` has `no-cache` instead.
servers:
  - url: /
security:
  - {}
  - readToken: []
  - editToken: []
  - adminToken: []

paths:
  /contains/{key}:
    get: &containsByPath
      summary: Exact lookup, with the key in the path
      parameters: &pathKeyParameters
        - $ref: "#/components/parameters/PathKey"
        - $ref: "#/components/parameters/MinGeneration"
      responses: &memberResponses
        "200":
          description: The answer, yes or no
          headers: &versionHeader
            Memberd-Version: { $ref: "#/components/headers/Version" }
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Member" }
            text/plain: &plainAnswers
              schema: { type: string, description: "A line of 1 or 0 for each key, or of null under `invalid=null`" }
        4XX: &refused { $ref: "#/components/responses/Problem" }
        "503": *refused
  /contains:
    get: &containsByQuery
      summary: Exact lookup, with the key in the query
      parameters:
        - { name: key, in: query, required: true, description: "`+` is a space", schema: { type: string } }
        - $ref: "#/components/parameters/MinGeneration"
      responses: *memberResponses
    post: &containsBatch
      summary: Exact lookups of many keys, all from one version
      parameters:
        - &explain { name: explain, in: query, description: "Add `match` and `except`, and `edit` if the set has edits. As plain text, a line then has a tab, that word and the entry after its digit", schema: { type: boolean } }
        - $ref: "#/components/parameters/Invalid"
        - $ref: "#/components/parameters/MinGeneration"
      requestBody: { $ref: "#/components/requestBodies/Batch" }
      responses:
        "200":
          description: The answers, in the order of the keys
          headers: *versionHeader
          content:
            application/json:
              schema: &members
                type: object
                required: [members, version]
                additionalProperties: false
                properties:
                  members: &answers { type: array, items: { type: [boolean, "null"], description: Null only under `invalid=null` } }
                  match: &reasons { type: array, description: "With `explain`: for each key, as in a single lookup, or null", items: { type: [string, "null"] } }
                  except: *reasons
                  edit: *reasons
                  version: { $ref: "#/components/schemas/Version" }
            text/plain: *plainAnswers
        4XX: *refused
        "503": *refused
  /bloom/{key}:
    get: &bloomByPath
      summary: Approximate lookup, with the key in the path
      parameters: *pathKeyParameters
      responses:
        "200":
          description: Maybe, or certainly not
          headers: *versionHeader
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Maybe" }
            text/plain: *plainAnswers
        4XX: *refused
        "503": *refused
  /bloom:
    get: &bloomByQuery
      summary: Approximate lookup; or, with no key, a description of the filter
      parameters:
        - { name: key, in: query, description: "`+` is a space", schema: { type: string } }
        - $ref: "#/components/parameters/MinGeneration"
      responses:
        "200":
          description: The answer, or the filter
          headers: *versionHeader
          content:
            application/json:
              schema:
                oneOf:
                  - $ref: "#/components/schemas/Maybe"
                  - $ref: "#/components/schemas/Filter"
            text/plain: *plainAnswers
        4XX: *refused
        "503": *refused
    post: &bloomBatch
      summary: Approximate lookups of many keys, all from one version
      parameters:
        - $ref: "#/components/parameters/Invalid"
        - $ref: "#/components/parameters/MinGeneration"
      requestBody: { $ref: "#/components/requestBodies/Batch" }
      responses:
        "200":
          description: The answers, in the order of the keys
          headers: *versionHeader
          content:
            application/json:
              schema:
                type: object
                required: [maybe, delta, version]
                additionalProperties: false
                properties:
                  maybe: *answers
                  delta: { $ref: "#/components/schemas/Delta" }
                  version: { $ref: "#/components/schemas/Version" }
            text/plain: *plainAnswers
        4XX: *refused
        "503": *refused
  /deny:
    get: &deny
      summary: For a gateway, 403 if the key is a member
      description: &anyRequest Any method will do, and any further path, query and body are ignored. No error is a 2xx.
      security: &gateway
        - {}
        - gatewayToken: []
        - readToken: []
        - editToken: []
        - adminToken: []
      parameters: &keyHeader
        - { name: Memberd-Key, in: header, required: true, description: "The key, as UTF-8 with no escapes. A set's `key_header` names another header instead. With `key_from_right`, it is a list with commas between, and the key is that item from the right", schema: { type: string }, example: spam.example }
      responses: &gateResponses
        "200": { description: Let the request through, headers: *versionHeader }
        "403": { description: Turn the request away, headers: *versionHeader }
        4XX: *refused
        "503": *refused
  /allow:
    get: &allow
      summary: For a gateway, 403 unless the key is a member
      description: *anyRequest
      security: *gateway
      parameters: *keyHeader
      responses: *gateResponses
  /rebuild:
    post: &rebuild
      summary: Replace the set with the body, or with its source if there is no body
      description: |
        The first upload creates a set. Whatever fails, the old version keeps serving. An empty body
        that has a content type is an empty list, not a request to read the source.
      security: &admin
        - adminToken: []
      parameters:
        - { name: format, in: query, schema: { $ref: "#/components/schemas/Format" } }
        - { name: column, in: query, description: "A CSV column or JSON field: a name, or a position from 1", schema: { type: string } }
        - { name: header, in: query, description: The first CSV row is a header, schema: { type: boolean } }
        - { name: delimiter, in: query, description: "One character, `tab`, or `space` for runs of white space", schema: { type: string, examples: [tab] } }
        - { name: encoding, in: query, description: A WHATWG label, schema: { type: string, examples: [windows-1252] } }
        - { name: skip_invalid, in: query, description: "Skip keys, lines and records that are invalid", schema: { type: boolean } }
        - { name: "null", in: query, description: Text that stands for no key; may be repeated, schema: { type: array, maxItems: 64, items: { type: string } } }
        - { name: select, in: query, description: "A JSONPath of names, `[*]` and `.*`; may be repeated", schema: { type: array, maxItems: 64, items: { type: string, examples: ["$.data[*].id"] } } }
        - { name: member, in: query, description: "The files to read from an archive: a name or a glob", schema: { type: string } }
        - { name: sheet, in: query, description: "A spreadsheet's sheet: a name, or a position from 1", schema: { type: string } }
        - { name: subdomains, in: query, description: "Read every plain name as `.name`, which matches all below it too", schema: { type: boolean } }
        - { name: allow_everything, in: query, description: Accept a /0 network, schema: { type: boolean } }
        - { name: strict, in: query, description: Refuse a list that raises any warning, schema: { type: boolean } }
        - { name: delta, in: query, description: For this version and later ones, schema: { $ref: "#/components/schemas/Delta" } }
        - { name: key_type, in: query, description: For this version and later ones, schema: { $ref: "#/components/schemas/KeyType" } }
        - { name: compress, in: query, description: "Store the keys coded, if they gain from it. It stays in force unless the set is configured otherwise", schema: { type: boolean } }
        - { name: dry_run, in: query, description: Report and change nothing, schema: { type: boolean } }
        - { name: expect_keys, in: query, description: Refuse unless there are exactly this many distinct keys, schema: { $ref: "#/components/schemas/Count" } }
        - { name: force, in: query, description: "Override the empty, shrink, notice, /0, allowlist and filter-file guards, and the wait for a _SUCCESS file", schema: { type: boolean } }
        - { name: clear_edits, in: query, description: "Drop the edits that were made before this request, in the same step", schema: { type: boolean } }
        - { name: wait, in: query, description: False replies 202 once the body is in, schema: { type: boolean, default: true } }
        - $ref: "#/components/parameters/IfMatch"
        - $ref: "#/components/parameters/IfNoneMatch"
      requestBody:
        description: A key list in any format, perhaps compressed or in an archive; a snapshot; or a filter file
        content:
          text/plain: { schema: { type: string }, example: "spam.example\njunk.example\n" }
          text/csv: { schema: { type: string } }
          application/json: { schema: { $ref: "#/components/schemas/Keys" } }
          application/octet-stream: { schema: { type: string, format: binary } }
      responses:
        "200": { $ref: "#/components/responses/Outcome" }
        "202":
          description: The body is in; the outcome will show in `last_rebuild` of `/stats`
          content:
            application/json:
              schema:
                type: object
                required: [set, accepted]
                properties:
                  set: { $ref: "#/components/schemas/SetName" }
                  accepted: { const: true }
        4XX: *refused
        "502": *refused
        "503": *refused
        "507": *refused
  /rollback:
    post: &rollback
      summary: Go back to the version before, or to the one named
      security: *admin
      parameters:
        - { name: to, in: query, schema: { $ref: "#/components/schemas/Version" } }
        - $ref: "#/components/parameters/IfMatch"
        - $ref: "#/components/parameters/IfNoneMatch"
      responses:
        "200": { $ref: "#/components/responses/Outcome" }
        4XX: *refused
        "503": *refused
        "507": *refused
  /versions:
    get: &versions
      summary: The kept versions, newest first
      parameters: &generationOnly
        - $ref: "#/components/parameters/MinGeneration"
      responses:
        "200":
          description: The versions
          content:
            application/json:
              schema:
                type: object
                required: [versions]
                properties:
                  versions:
                    type: array
                    items:
                      type: object
                      required: [version, keys, created, live]
                      properties:
                        version: { $ref: "#/components/schemas/Version" }
                        keys: { $ref: "#/components/schemas/Count" }
                        created: { type: string, format: date-time }
                        live: { type: boolean }
        4XX: *refused
        "503": *refused
  /stats:
    get: &stats
      summary: The live version, the last rebuild, and the state of the source and the store
      parameters: *generationOnly
      responses:
        "200":
          description: The set's state
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Stats" }
        4XX: *refused
        "503": *refused
  /filter:
    get: &filter
      summary: The Bloom filter as a file
      description: It holds the added keys too, and then has a version of its own, which changes with them.
      parameters:
        - $ref: "#/components/parameters/MinGeneration"
        - { name: If-None-Match, in: header, schema: { type: string } }
      responses:
        "200":
          description: The filter file
          headers:
            ETag: { description: "The version, in quotes", required: true, schema: { type: string } }
            Memberd-Version: { $ref: "#/components/headers/Version" }
          content: &file
            application/octet-stream: { schema: { type: string, format: binary } }
        "304": { description: The caller has that version }
        4XX: *refused
        "503": *refused
        "507": *refused
  /sample:
    get: &sample
      summary: The coordinated sample as a file; it holds real keys, so it needs write access
      security: *admin
      parameters: *generationOnly
      responses:
        "200": { description: The sample file, headers: *versionHeader, content: *file }
        4XX: *refused
        "503": *refused
  /keys:
    get: &keys
      summary: Every member, as edited, in no order; it needs write access
      description: "Lines are refused if a key has a line end in it. `Accept: application/json` gives an array."
      security: *admin
      parameters:
        - { name: list_only, in: query, description: "Give the entries of a set that has exceptions, or removals inside an entry, which is otherwise refused", schema: { type: boolean } }
        - $ref: "#/components/parameters/MinGeneration"
      responses:
        "200":
          description: The keys, in their usual spelling
          headers: *versionHeader
          content:
            text/plain: { schema: { type: string, description: A key a line } }
            application/json: { schema: { type: array, items: { type: string } } }
        4XX: *refused
        "503": *refused
    put: &addByQuery
      summary: Make a key a member
      security: &editor
        - adminToken: []
        - editToken: []
      parameters: &queryEditParameters
        - { name: key, in: query, required: true, description: "`+` is a space", schema: { type: string, minLength: 1 }, example: edited.example }
        - $ref: "#/components/parameters/Ttl"
        - $ref: "#/components/parameters/ExpiresAt"
      responses: &editResponses
        "200":
          description: The edits are in the store, if there is one, and visible on this replica
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Edited" }
        4XX: *refused
        "503": *refused
        "507": *refused
    delete: &removeByQuery
      summary: Make a key no member, even if the list has it
      security: *editor
      parameters: *queryEditParameters
      responses: *editResponses
  /keys/{key}:
    put: &addByPath
      summary: Make a key a member
      security: *editor
      parameters: &pathEditParameters
        - $ref: "#/components/parameters/PathKey"
        - $ref: "#/components/parameters/Ttl"
        - $ref: "#/components/parameters/ExpiresAt"
      responses: *editResponses
    delete: &removeByPath
      summary: Make a key no member, even if the list has it
      security: *editor
      parameters: *pathEditParameters
      responses: *editResponses
  /edits:
    post: &editBatch
      summary: Add and remove many keys, all or nothing
      description: An expiry in the URL, or beside `add` and `remove`, is for the items that have none.
      security: *editor
      parameters:
        - $ref: "#/components/parameters/Ttl"
        - $ref: "#/components/parameters/ExpiresAt"
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Edits" }
            example: { add: [a.example, { key: b.example, ttl: 15m }], remove: [c.example] }
      responses: *editResponses
    get: &listEdits
      summary: The edits in force, in no order, as `POST /edits` takes them; it needs write access
      security: *admin
      parameters:
        - { name: allow_stale, in: query, description: "Answer even past `--max-stale`, to save the edits of a store that is lost", schema: { type: boolean } }
        - $ref: "#/components/parameters/MinGeneration"
      responses:
        "200":
          description: The edits, each an object with its key and any `expires_at`
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Edits" }
        4XX: *refused
        "503": *refused
    delete: &forgetEdits
      summary: Forget the edit of one entry, or all edits, so that the list speaks again
      description: Forgetting all needs the admin token.
      security: *editor
      parameters:
        - { name: key, in: query, description: "`+` is a space", schema: { type: string, minLength: 1 } }
        - $ref: "#/components/parameters/Confirm"
      responses: *editResponses

  /sets/{name}/contains/{key}:
    parameters: &named
      - { name: name, in: path, required: true, schema: { $ref: "#/components/schemas/SetName" }, example: default }
    get: *containsByPath
  /sets/{name}/contains: { parameters: *named, get: *containsByQuery, post: *containsBatch }
  /sets/{name}/bloom/{key}: { parameters: *named, get: *bloomByPath }
  /sets/{name}/bloom: { parameters: *named, get: *bloomByQuery, post: *bloomBatch }
  /sets/{name}/deny: { parameters: *named, get: *deny }
  /sets/{name}/allow: { parameters: *named, get: *allow }
  /sets/{name}/rebuild: { parameters: *named, post: *rebuild }
  /sets/{name}/rollback: { parameters: *named, post: *rollback }
  /sets/{name}/versions: { parameters: *named, get: *versions }
  /sets/{name}/stats: { parameters: *named, get: *stats }
  /sets/{name}/filter: { parameters: *named, get: *filter }
  /sets/{name}/sample: { parameters: *named, get: *sample }
  /sets/{name}/keys: { parameters: *named, get: *keys, put: *addByQuery, delete: *removeByQuery }
  /sets/{name}/keys/{key}: { parameters: *named, put: *addByPath, delete: *removeByPath }
  /sets/{name}/edits: { parameters: *named, post: *editBatch, get: *listEdits, delete: *forgetEdits }
  /sets/{name}:
    parameters:
      - { name: name, in: path, required: true, schema: { $ref: "#/components/schemas/SetName" }, example: retired }
    delete:
      summary: Remove a set, with all of its versions and edits
      security: *admin
      parameters:
        - $ref: "#/components/parameters/Confirm"
        - $ref: "#/components/parameters/IfMatch"
        - $ref: "#/components/parameters/IfNoneMatch"
      responses:
        "200":
          description: The set is gone
          content:
            application/json:
              schema:
                type: object
                required: [set, deleted, generation]
                properties:
                  set: { $ref: "#/components/schemas/SetName" }
                  deleted: { const: true }
                  generation: { $ref: "#/components/schemas/Count" }
        4XX: *refused
        "503": *refused
  /lookup:
    post:
      summary: Exact lookups in several sets, each from one version
      parameters:
        - *explain
        - $ref: "#/components/parameters/Invalid"
        - $ref: "#/components/parameters/MinGeneration"
      requestBody:
        required: true
        description: The keys for each set. It may be in gzip.
        content:
          application/json:
            schema:
              type: object
              maxProperties: 256
              propertyNames: { $ref: "#/components/schemas/SetName" }
              additionalProperties: { $ref: "#/components/schemas/KeyArray" }
            example: { default: [spam.example] }
      responses:
        "200":
          description: For each set, what `POST /contains` would answer
          content:
            application/json:
              schema: { type: object, additionalProperties: *members }
        4XX: *refused
        "503": *refused
  /sets:
    get:
      summary: Every set's state, and the server's
      responses:
        "200":
          description: The sets, by name
          content:
            application/json:
              schema:
                type: object
                required: [sets, ready, memory]
                properties:
                  sets: { type: array, items: { $ref: "#/components/schemas/Stats" } }
                  ready: { type: boolean }
                  memory:
                    type: object
                    properties:
                      resident_bytes: { type: [integer, "null"] }
                      reserved_bytes: { type: integer, description: What counts against the limit }
                      limit_bytes: { type: [integer, "null"] }
        4XX: *refused
  /overlap:
    get:
      summary: Estimate how sets overlap, from their samples
      parameters:
        - { name: sets, in: query, required: true, description: "From 2 to 32 names, with commas between", schema: { type: string }, example: "default,default" }
        - { name: confidence, in: query, schema: { type: number, exclusiveMinimum: 0, exclusiveMaximum: 1, default: 0.95 } }
      responses:
        "200":
          description: The estimates
          content:
            application/json:
              schema:
                type: object
                required: [union, intersection, jaccard, confidence, exact]
                properties:
                  union: { $ref: "#/components/schemas/Interval" }
                  intersection: { $ref: "#/components/schemas/Interval" }
                  jaccard: { type: number, minimum: 0, maximum: 1 }
                  confidence: { type: number }
                  exact: { type: boolean, description: Every set was sampled whole }
        4XX: *refused
        "503": *refused

  /healthz:
    get:
      summary: Whether the process answers, which it does before any set has loaded
      security: []
      responses:
        "200": { $ref: "#/components/responses/Probe" }
  /readyz:
    get:
      summary: Whether to send traffic here; 503 while sets load, while a set of `--require-set` or `--start-empty` is missing, during shutdown, and past `--max-stale`
      security: []
      responses:
        "200": { $ref: "#/components/responses/Probe" }
        "503": *refused
  /metrics:
    get:
      summary: Metrics for Prometheus
      description: They are in OpenMetrics, unless `Accept` ranks `text/plain` above it. Then they are in Prometheus's text format, 0.0.4.
      responses:
        "200": { description: The metrics, content: { application/openmetrics-text: {}, text/plain: {} } }
        "401": *refused
  /openapi.yaml:
    get:
      summary: This document
      responses:
        "200": { description: The document, content: { application/yaml: {} } }
        "401": *refused
  /:
    get:
      summary: The status page
      responses:
        "200": { description: The page, content: { text/html: {} } }
        "401":
          description: A browser gets the page, which asks for the token
          content:
            text/html: {}
            application/problem+json: { schema: { $ref: "#/components/schemas/Problem" } }

components:
  securitySchemes:
    gatewayToken: { type: apiKey, in: header, name: Memberd-Token, description: "The read token, for a gateway whose `Authorization` is its client's" }
    readToken: { type: http, scheme: bearer, description: Needed only if the server has a read token }
    editToken: { type: http, scheme: bearer, description: "It reads and edits, and does no more" }
    adminToken: { type: http, scheme: bearer, description: "With neither this nor an edit token set, only direct local requests may write. Under `--read-only`, every write gets 403" }
  headers:
    Version: { description: The version that answered, required: true, schema: { $ref: "#/components/schemas/Version" } }
  parameters:
    PathKey:
      name: key
      in: path
      required: true
      description: The rest of the path, percent-decoded once. Slashes, dots and `+` are part of it.
      schema: { type: string }
      example: spam.example
    MinGeneration:
      name: min_generation
      in: query
      description: Catch up with the store to this generation first, or answer 503 after 3 seconds
      schema: { $ref: "#/components/schemas/Count" }
    Invalid:
      name: invalid
      in: query
      description: With `null`, a key that is invalid or too long gets null for an answer, and so does a JSON null or boolean
      schema: { type: string, enum: [error, "null"], default: error }
    Ttl:
      name: ttl
      in: query
      description: The edit expires after this many seconds, or after a time like `15m`. A number within five years of the present Unix time is refused
      schema: { type: string, examples: [15m] }
    ExpiresAt:
      name: expires_at
      in: query
      description: The edit expires at this time, in RFC 3339 or in seconds since 1970. Give this or `ttl`
      schema: { type: string, examples: ["2040-01-01T00:00:00Z"] }
    Confirm:
      name: confirm
      in: query
      description: The set's name. Under `--confirm-deletes`, deleting a set or forgetting all its edits is a 400 without it. Another name, or this beside `key`, is always a 400
      schema: { $ref: "#/components/schemas/SetName" }
    IfMatch:
      name: If-Match
      in: header
      description: Refuse with 412 unless this version, in quotes, is live
      schema: { type: string }
    IfNoneMatch:
      name: If-None-Match
      in: header
      description: Refuse with 412 if this version, in quotes, is live; or with `*`, if any is
      schema: { type: string }
  requestBodies:
    Batch:
      required: true
      description: |
        Under any other content type, a body that starts with `{` or `[` is JSON and any other is lines. It may be in gzip.
        A body that is plainly Parquet or another binary format is a 400. So is NDJSON, unless it is sent as `text/plain`,
        and `text/csv` with several columns or with quotes.
      content:
        application/json: { schema: { $ref: "#/components/schemas/Keys" } }
        text/plain: { schema: { type: string, description: A key a line } }
  responses:
    Problem:
      description: The request was refused, or could not be served
      content:
        application/problem+json: { schema: { $ref: "#/components/schemas/Problem" } }
    Outcome:
      description: The version is live, unless this was a dry run
      content:
        application/json: { schema: { $ref: "#/components/schemas/Outcome" } }
    Probe:
      description: All is well
      content:
        application/json: { schema: { type: object, required: [status], properties: { status: { type: string } } } }
  schemas:
    Version: { type: string, pattern: "^[0-9a-f]{16}$", description: A digest of the list's keys and of the options that affect answers. Edits do not change it }
    SetName: { type: string, pattern: "^[a-z0-9][a-z0-9_-]{0,63}$" }
    Count: { type: integer, minimum: 0 }
    Delta: { type: number, minimum: 1.0e-12, maximum: 0.5, description: The false-positive rate }
    Format: { type: string, enum: [lines, raw, hosts, adblock, dnsmasq, unbound, rpz, csv, json, jsonl, xlsx, parquet] }
    KeyType: { type: string, enum: [text, nfc, nocase, hex, uuid, domain, ip] }
    KeyArray: { type: array, items: { type: [string, number, boolean, "null"], description: A number counts as written. A boolean or null needs `invalid=null` } }
    Keys:
      oneOf:
        - $ref: "#/components/schemas/KeyArray"
        - type: object
          required: [keys]
          additionalProperties: false
          properties:
            keys: { $ref: "#/components/schemas/KeyArray" }
    Expiry: { type: [string, number, "null"], description: As the query parameter of that name }
    EditArray:
      type: array
      items:
        oneOf:
          - { type: [string, number], description: An entry of the set's key type }
          - type: object
            required: [key]
            additionalProperties: false
            properties:
              key: { type: [string, number] }
              ttl: { $ref: "#/components/schemas/Expiry" }
              expires_at: { $ref: "#/components/schemas/Expiry" }
    Edits:
      type: object
      additionalProperties: false
      properties:
        add: { $ref: "#/components/schemas/EditArray" }
        remove: { $ref: "#/components/schemas/EditArray" }
        ttl: { $ref: "#/components/schemas/Expiry" }
        expires_at: { $ref: "#/components/schemas/Expiry" }
    Edited:
      type: object
      required: [set, generation, durable, changed]
      properties:
        set: { $ref: "#/components/schemas/SetName" }
        generation: { type: integer, description: Pass it as `min_generation` to read this write from any replica }
        durable: { type: boolean, description: The edits are in the store }
        changed: { type: integer, description: How many answers changed. A network or a name with its subdomains counts as one }
        expires_at: { type: string, format: date-time, description: "Of a single edit, if it expires" }
    Member:
      type: object
      required: [key, member, version]
      properties:
        key: { type: string }
        member: { type: boolean }
        match: { type: string, description: "The most specific entry that matched, unless that is the key itself", examples: [.spam.example] }
        except: { type: string, description: The exception that overruled the list }
        edit: &edit { type: string, description: The entry whose edit decided }
        expires_at: &editExpiry { type: string, format: date-time, description: "That edit's expiry, if it has one" }
        version: { $ref: "#/components/schemas/Version" }
    Maybe:
      type: object
      required: [key, maybe, delta, version]
      properties:
        key: { type: string }
        maybe: { type: boolean }
        edit: *edit
        expires_at: *editExpiry
        delta: { $ref: "#/components/schemas/Delta" }
        version: { $ref: "#/components/schemas/Version" }
    Filter:
      type: object
      required: [delta, keys, bits, hashes, bits_per_key, expected_rate, version]
      properties:
        delta: { $ref: "#/components/schemas/Delta" }
        keys: { $ref: "#/components/schemas/Count" }
        bits: { $ref: "#/components/schemas/Count" }
        hashes: { $ref: "#/components/schemas/Count" }
        bits_per_key: { type: number }
        expected_rate: { type: number, description: "For a query, from the share of bits set; never above `delta`" }
        version: { $ref: "#/components/schemas/Version" }
    Interval:
      type: object
      required: [estimate, low, high]
      properties: { estimate: { type: number }, low: { type: number }, high: { type: number } }
    Outcome:
      type: object
      required: [set, version, previous, generation, changed, durable, dry_run, keys, added, removed, duplicates, warnings, seconds]
      properties:
        set: { $ref: "#/components/schemas/SetName" }
        version: { $ref: "#/components/schemas/Version" }
        previous: { type: [string, "null"], description: The version that was live before }
        generation: { type: integer, description: Pass it as `min_generation` to read this write from any replica }
        changed: { type: boolean }
        durable: { type: boolean, description: The version is in the store }
        dry_run: { type: boolean }
        keys: { $ref: "#/components/schemas/Count" }
        added: &difference { type: [integer, "null"], description: Exact; null if this replica lacks the keys of either version }
        removed: *difference
        duplicates: { $ref: "#/components/schemas/Count" }
        compressed: { type: boolean, description: Whether the keys are stored coded }
        edits_cleared: { type: boolean, description: "With `clear_edits`: whether there were any" }
        format: { $ref: "#/components/schemas/Format" }
        encoding: { type: string }
        compression: { enum: [gzip, zstd, xz, bzip2, null] }
        archive: { enum: [zip, tar, null] }
        files: { type: integer, description: "How many were read. The counts are their sums, and the format is the first one's" }
        entries: { type: integer, description: "Keys read, counting each duplicate" }
        comments: { $ref: "#/components/schemas/Count" }
        notes: { type: integer, description: Lines with a note after their key }
        blanks: { $ref: "#/components/schemas/Count" }
        invalid: { $ref: "#/components/schemas/Count" }
        exception_rules: { type: integer, description: "Exceptions that the list itself gave, if any" }
        skipped_rules: { type: integer, description: "Rules that do not block or allow whole names, if any" }
        warnings: { type: array, items: { type: string } }
        seconds: { type: number }
    Failure:
      type: [object, "null"]
      required: [code, detail]
      properties:
        code: { $ref: "#/components/schemas/Code" }
        detail: { type: string }
    Stats:
      type: object
      description: The fields from `version` to `edits` are there when `loaded` is true.
      required: [set, loaded, durable, stale, rebuilding, last_rebuild, source, store]
      properties:
        set: { $ref: "#/components/schemas/SetName" }
        loaded: { type: boolean }
        version: { $ref: "#/components/schemas/Version" }
        keys: { $ref: "#/components/schemas/Count" }
        exceptions: { type: integer, description: "How many, if it has any" }
        key_type: { $ref: "#/components/schemas/KeyType" }
        approximate_only: { type: boolean }
        key_bytes: { $ref: "#/components/schemas/Count" }
        table_bytes: { type: integer, description: Includes the keys }
        compressed: { type: boolean, description: Whether the keys are stored coded }
        filter_bytes: { $ref: "#/components/schemas/Count" }
        sample_bytes: { $ref: "#/components/schemas/Count" }
        delta: { $ref: "#/components/schemas/Delta" }
        generation: { type: integer, description: The generation that made this version live }
        created: { type: string, format: date-time }
        age_seconds: { $ref: "#/components/schemas/Count" }
        edits:
          type: object
          description: Those held, which for some seconds includes those that have expired. `keys` does not count them
          required: [added, removed, bytes, generation]
          properties:
            added: { $ref: "#/components/schemas/Count" }
            removed: { $ref: "#/components/schemas/Count" }
            bytes: { type: integer, description: Their memory }
            generation: { type: integer, description: "That of the latest edit, or 0" }
        durable: { type: boolean }
        stale: { type: boolean, description: The store may name a newer version }
        rebuilding:
          type: [object, "null"]
          required: [phase, bytes_read, bytes_total]
          properties:
            phase:
              description: Those between `building` and `publishing` occur only with `--spill-dir`.
              enum: [reading, building, merging, placing, filtering, sampling, compressing, comparing, publishing]
            percent: { type: integer, description: "How much of a phase after `reading` is done, if that is known." }
            bytes_read: { $ref: "#/components/schemas/Count" }
            bytes_total: { type: [integer, "null"] }
        last_rebuild:
          type: [object, "null"]
          description: The last on this replica. If `ok`, it has the fields of a rebuild's reply; otherwise `error`.
          required: [ok, finished]
          properties:
            ok: { type: boolean }
            finished: { type: string, format: date-time }
            error: { $ref: "#/components/schemas/Failure" }
        source:
          type: [object, "null"]
          required: [location, watched, checked, error]
          properties:
            location: { type: string, description: Without credentials or query }
            watched: { type: boolean }
            checked: { type: [string, "null"], description: When it was last found to be good }
            error: { $ref: "#/components/schemas/Failure" }
        sources:
          type: array
          description: Each source by itself, where `source` describes them together
          items:
            type: object
            required: [location, entries, format, files, error]
            properties:
              location: { type: string }
              except: { const: true, description: It is an allowlist }
              entries: { type: [integer, "null"], description: "Keys when it was last read, counting each duplicate" }
              format: { type: [string, "null"] }
              files: { type: [integer, "null"] }
              error: { $ref: "#/components/schemas/Failure" }
        store:
          type: [object, "null"]
          required: [generation, seconds_since_contact, error]
          properties:
            generation: { type: integer, description: The newest log entry seen }
            seconds_since_contact: { type: number }
            error: { $ref: "#/components/schemas/Failure" }
    Problem:
      type: object
      description: RFC 9457
      required: [type, title, status, code, detail]
      properties:
        type: { type: string }
        title: { type: string }
        status: { type: integer }
        code: { $ref: "#/components/schemas/Code" }
        detail: { type: string, description: The cause and the remedy }
    Code:
      type: string
      enum:
        [invalid_key, invalid_request, invalid_list, no_source, unauthorized, writes_disabled,
         unknown_set, unknown_version, not_found, method_not_allowed, request_timeout,
         rebuild_in_progress, no_store, approximate_only, has_exceptions, has_edits, version_mismatch, too_large, guard_refused,
         source_failed, not_ready, store_unavailable, overloaded, insufficient_memory, spill_failed]
