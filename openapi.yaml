openapi: 3.1.0
info:
  title: memberd
  version: 0.1.0
  summary: Is this key on the list?
  description: |
    A route such as `/contains` uses the set `default`. For another set, put `/sets/{name}` in front.

    A lookup answers 200 both for yes and for no, except on `/deny` and `/allow`.
    An error never means "not a member".

    With `Accept: text/plain`, `/contains` and `/bloom` answer with one line for each key: 1 or 0, or
    null for an invalid key under `invalid=null`. Their responses below list only JSON, so that a
    generated client's answer has one type.

    These requests get 400:

    - A request with an unknown query parameter. The gateway routes ignore their query, and so do
      `/`, `/healthz`, `/readyz`, `/metrics` and `/openapi.yaml`.
    - A request that repeats a query parameter which is not an array.
    - A request that sends the route's parameters as a form body.

    Every reply has an `X-Request-Id`. Every reply has `Cache-Control: no-store`, except that
    `/filter` and `/range` have `no-cache`.
servers:
  - url: /
security:
  - {}
  - readToken: []
  - editToken: []
  - adminToken: []
  - namedToken: []
  - basic: []
tags:
  - { name: lookups, description: Ask whether keys are members }
  - { name: edits, description: Add and remove keys without a rebuild }
  - { name: sets, description: "Replace, roll back, inspect and delete sets" }
  - { name: downloads, description: "Get a set's keys, filter or sample" }
  - { name: gateways, description: Get the answer as a status }
  - { name: ranges, description: The range API of Pwned Passwords }
  - { name: server, description: "Probes, metrics, the console and this document" }

paths:
  /contains/{key}:
    get:
      operationId: containsByPath
      tags: [lookups]
      summary: &containsByPathSummary Exact lookup, with the key in the path
      parameters: &containsByPathParameters
        - $ref: "#/components/parameters/PathKey"
        - $ref: "#/components/parameters/Sources"
        - $ref: "#/components/parameters/MinGeneration"
      responses: &memberResponses
        "200":
          description: The answer, yes or no
          headers: &versionHeader
            Memberd-Version: { $ref: "#/components/headers/Version" }
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Member" }
        4XX: &refused { $ref: "#/components/responses/Problem" }
        "503": *refused
  /contains:
    get:
      operationId: contains
      tags: [lookups]
      summary: &containsSummary Exact lookup, with the key in the query
      parameters: &containsParameters
        - { name: key, in: query, required: true, description: The key. A `+` means a space, schema: { type: string } }
        - $ref: "#/components/parameters/Sources"
        - $ref: "#/components/parameters/MinGeneration"
      responses: *memberResponses
    post:
      operationId: containsBatch
      tags: [lookups]
      summary: &containsBatchSummary Exact lookups of many keys, all from one version
      parameters: &containsBatchParameters
        - &explain { name: explain, in: query, description: "Add the arrays `match` and `except` to the reply, and `edit` if the set has edits. Also add `sources` and `except_source` if the set tracks its sources, and `values` if it has values. In a plain-text reply, each such field follows the line's digit, after a tab and its name", schema: { type: boolean } }
        - &values { name: values, in: query, description: Add the array `values` to the reply, schema: { type: boolean } }
        - &hitsOnly { name: hits_only, in: query, description: "Reply with only the members and the positions of the invalid keys, always in JSON. `invalid` is then `null` by default", schema: { type: boolean } }
        - $ref: "#/components/parameters/Sources"
        - $ref: "#/components/parameters/Invalid"
        - $ref: "#/components/parameters/MinGeneration"
      requestBody: { $ref: "#/components/requestBodies/Batch" }
      responses: &containsBatchResponses
        "200":
          description: The answers, in the order of the keys
          headers: *versionHeader
          content:
            application/json:
              schema: &members
                oneOf:
                  - $ref: "#/components/schemas/MemberBatch"
                  - $ref: "#/components/schemas/HitList"
        4XX: *refused
        "503": *refused
  /bloom/{key}:
    get:
      operationId: bloomByPath
      tags: [lookups]
      summary: &bloomByPathSummary Approximate lookup, with the key in the path
      parameters: &bloomByPathParameters
        - $ref: "#/components/parameters/PathKey"
        - $ref: "#/components/parameters/MinGeneration"
      responses: &bloomByPathResponses
        "200":
          description: Maybe, or certainly not
          headers: *versionHeader
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Maybe" }
        4XX: *refused
        "503": *refused
  /bloom:
    get:
      operationId: bloom
      tags: [lookups]
      summary: &bloomSummary Approximate lookup; or, with no key, a description of the filter
      parameters: &bloomParameters
        - { name: key, in: query, description: The key. A `+` means a space, schema: { type: string } }
        - $ref: "#/components/parameters/MinGeneration"
      responses: &bloomResponses
        "200":
          description: "The answer. If no key was given, a description of the filter"
          headers: *versionHeader
          content:
            application/json:
              schema:
                oneOf:
                  - $ref: "#/components/schemas/Maybe"
                  - $ref: "#/components/schemas/Filter"
        4XX: *refused
        "503": *refused
    post:
      operationId: bloomBatch
      tags: [lookups]
      summary: &bloomBatchSummary Approximate lookups of many keys, all from one version
      parameters: &bloomBatchParameters
        - $ref: "#/components/parameters/Invalid"
        - $ref: "#/components/parameters/MinGeneration"
      requestBody: { $ref: "#/components/requestBodies/Batch" }
      responses: &bloomBatchResponses
        "200":
          description: The answers, in the order of the keys
          headers: *versionHeader
          content:
            application/json:
              schema: { $ref: "#/components/schemas/MaybeBatch" }
        4XX: *refused
        "503": *refused
  /deny:
    get:
      operationId: deny
      tags: [gateways]
      summary: &denySummary For a gateway, 403 if the key is a member
      description: &anyRequest Any method works. A further path, a query and a body are ignored. An error is never a 2xx.
      security: &gateway
        - {}
        - gatewayToken: []
        - readToken: []
        - editToken: []
        - adminToken: []
        - namedToken: []
        - basic: []
      parameters: &keyHeader
        - { name: Memberd-Key, in: header, required: true, description: "The key, as UTF-8 with no escapes. If the set has `key_header`, send the key in that header instead. If the set has `key_from_right = N`, the header is a comma-separated list, and the key is its Nth item from the right", schema: { type: string }, example: spam.example }
      responses: &gateResponses
        "200":
          description: Let the request through
          headers: &gateHeaders
            Memberd-Version: { $ref: "#/components/headers/Version" }
            Memberd-Match: { description: "The entry that makes the key a member, percent-encoded. Only a set that tracks its sources sends it", schema: { type: string } }
            Memberd-Source: { description: "The sources that list a member, percent-encoded and with commas between. Past 1 KiB it is cut, and ends in `...`", schema: { type: string } }
        "403": { description: Turn the request away, headers: *gateHeaders }
        4XX: *refused
        "503": *refused
  /allow:
    get:
      operationId: allow
      tags: [gateways]
      summary: &allowSummary For a gateway, 403 unless the key is a member
      description: *anyRequest
      security: *gateway
      parameters: *keyHeader
      responses: *gateResponses
  /range/{prefix}:
    get:
      operationId: getRange
      tags: [ranges]
      summary: &getRangeSummary The hashes that start with five digits, as Pwned Passwords gives them
      description: &getRangeDescription "The set must be a sorted `hex` set with the range API turned on. Under `mode=ntlm`, the right to read is needed over the NTLM set."
      parameters: &getRangeParameters
        - &prefix { name: prefix, in: path, required: true, schema: { type: string, pattern: "^[0-9A-Fa-f]{5}$" }, example: 5BAA6 }
        - { name: mode, in: query, description: "`ntlm` asks the set that `ntlm_set` names", schema: { $ref: "#/components/schemas/RangeMode" } }
        - $ref: "#/components/parameters/MinGeneration"
        - { name: Add-Padding, in: header, description: "`true` adds 10 to 209 random rows with the count 0", schema: { type: string } }
        - { name: If-None-Match, in: header, schema: { type: string } }
      responses: &getRangeResponses
        "200":
          description: "`SUFFIX:COUNT` rows in order, joined by CRLF. A range with no keys has one row, with the count 0"
          headers:
            ETag: { description: "A weak tag of the rows, without the padding", required: true, schema: { type: string } }
            Memberd-Version: { $ref: "#/components/headers/Version" }
          content:
            # The settings in docs/guides/generate-a-client.md would make a bare `text/plain` into bytes.
            text/*: { schema: { type: string, description: The type is always `text/plain` } }
        "304": { description: The rows still have the tag in `If-None-Match` }
        4XX: *refused
        "503": *refused
    options:
      operationId: preflightRange
      tags: [ranges]
      summary: &preflightRangeSummary A browser's CORS preflight
      security: []
      parameters: &preflightRangeParameters [*prefix]
      responses: &preflightRangeResponses
        "204": { description: A page on any site may send the request }
        4XX: *refused
  /rebuild:
    post:
      operationId: rebuild
      tags: [sets]
      summary: &rebuildSummary "Replace the set's list with the body, or with the set's source if there is no body"
      description: &rebuildDescription |
        The first upload creates a set. If a rebuild fails, the old version keeps serving.
        An empty body with a content type is an empty list. It does not read the source.
      security: &admin
        - adminToken: []
        - namedToken: [write]
        - basic: [write]
      parameters: &rebuildParameters
        - { name: format, in: query, schema: { $ref: "#/components/schemas/Format" } }
        - { name: column, in: query, description: "A CSV column or JSON field: a name, or a position from 1", schema: { type: string } }
        - { name: value, in: query, description: "The column or JSON field with each entry's value: a name, or a position from 1. In a list of lines, 2 is the text after the key", schema: { type: string } }
        - { name: header, in: query, description: The first CSV row is a header, schema: { type: boolean } }
        - { name: delimiter, in: query, description: "One character, `tab`, or `space` for runs of white space", schema: { type: string, examples: [tab] } }
        - { name: encoding, in: query, description: "The text's encoding, as a WHATWG label", schema: { type: string, examples: [windows-1252] } }
        - { name: skip_invalid, in: query, description: "Skip keys, lines and records that are invalid", schema: { type: boolean } }
        - { name: "null", in: query, description: Text that stands for no key; may be repeated, schema: { type: array, maxItems: 64, items: { type: string } } }
        - { name: select, in: query, description: "A JSONPath of names, `[*]` and `.*`; may be repeated", schema: { type: array, maxItems: 64, items: { type: string, examples: ["$.data[*].id"] } } }
        - { name: where, in: query, description: "Keep the rows or objects that meet a condition with `=`, `!=`, `>=` or `<=`; may be repeated", schema: { type: array, maxItems: 64, items: { type: string, examples: [type=domain] } } }
        - { name: range_end, in: query, description: "The column with the last address of a range, whose first address is the key", schema: { type: string } }
        - { name: range_size, in: query, description: "The column with the size or the mask of a range, whose first address is the key. With a `/` before its name, the column holds the length of the prefix", schema: { type: string } }
        - { name: extract, in: query, description: "Take every key of the set's type from anywhere in a line, a cell or a JSON string", schema: { type: boolean } }
        - { name: exception_prefix, in: query, description: Read an entry that starts with this text as an exception, schema: { type: string, examples: ["!"] } }
        - { name: member, in: query, description: "The files to read from an archive: a name or a glob", schema: { type: string } }
        - { name: sheet, in: query, description: "A spreadsheet's sheet: a name, or a position from 1", schema: { type: string } }
        - { name: subdomains, in: query, description: "Read every plain name as `.name`, which matches the name and its subdomains", schema: { type: boolean } }
        - { name: allow_everything, in: query, description: Accept a /0 network, schema: { type: boolean } }
        - { name: allow_missing_ranges, in: query, description: Accept a directory of Pwned Passwords ranges that lacks some of them, schema: { type: boolean } }
        - { name: widest, in: query, description: "Refuse a list with an entry wider than this: a prefix length, one for each of IPv4 and IPv6, or a number of labels", schema: { type: string, examples: ["/12", "/12,/48", "2"] } }
        - { name: strict, in: query, description: "Refuse a list that raises any warning, other than a notice", schema: { type: boolean } }
        - { name: delta, in: query, description: The false-positive rate of this version and later versions, schema: { $ref: "#/components/schemas/Delta" } }
        - { name: key_type, in: query, description: The key type of this version and later versions, schema: { $ref: "#/components/schemas/KeyType" } }
        - { name: layout, in: query, description: "How the keys are stored. Later versions keep this choice, unless a flag or a config field sets `layout`", schema: { $ref: "#/components/schemas/Layout" } }
        - { name: no_filter, in: query, description: "Build no Bloom filter, and answer `/bloom` exactly. Later versions keep this choice, unless a flag or a config field sets `no_filter`", schema: { type: boolean } }
        - { name: compress, in: query, description: "Store the keys compressed, if that makes them smaller. Later versions keep this choice, unless a flag or a config field sets `compress`", schema: { type: boolean } }
        - { name: track_sources, in: query, description: "Record which sources hold each entry. Later versions keep this choice, unless a flag or a config field sets `track_sources`", schema: { type: boolean } }
        - { name: dry_run, in: query, description: Report and change nothing, schema: { type: boolean } }
        - { name: expect_keys, in: query, description: Refuse unless there are exactly this many distinct keys, schema: { $ref: "#/components/schemas/Count" } }
        - { name: force, in: query, description: "Override the guards against an empty list, a list that has shrunk or grown too much, a server's notice, an entry that is too wide, a lost allowlist, missing ranges, hashes of another length in a set with the range API, and a filter file in place of an exact set. Also read a directory whose _SUCCESS file is gone", schema: { type: boolean } }
        - { name: clear_edits, in: query, description: "Drop the edits that were made before this request, atomically with the swap of the list", schema: { type: boolean } }
        - { name: allowlists_only, in: query, description: "Keep the live list, and read only the set's allowlists. This works during a hold", schema: { type: boolean } }
        - { name: end_hold, in: query, description: "Replace the list even while a rollback holds it, and end that hold. `force` does so too", schema: { type: boolean } }
        - $ref: "#/components/parameters/Reason"
        - { name: wait, in: query, description: "If false, reply 202 as soon as the body has arrived", schema: { type: boolean, default: true } }
        - $ref: "#/components/parameters/IfMatch"
        - $ref: "#/components/parameters/IfNoneMatch"
      requestBody: &rebuildBody
        description: A key list in any format, perhaps compressed or in an archive; a snapshot; or a filter file
        content:
          text/plain: { schema: { type: string, format: binary }, example: "spam.example\njunk.example\n" }
          text/csv: { schema: { type: string, format: binary } }
          application/json: { schema: { $ref: "#/components/schemas/KeyBatch" } }
          application/octet-stream: { schema: { type: string, format: binary } }
      responses: &rebuildResponses
        "200": { $ref: "#/components/responses/Outcome" }
        "202":
          description: The body has arrived. The outcome will show as `last_rebuild` in `/stats`
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Accepted" }
        4XX: *refused
        "502": *refused
        "503": *refused
        "507": *refused
  /rollback:
    post:
      operationId: rollback
      tags: [sets]
      summary: &rollbackSummary "Go back to the previous version, or to the version that `to` names"
      security: *admin
      parameters: &rollbackParameters
        - { name: to, in: query, schema: { $ref: "#/components/schemas/Version" } }
        - { name: hold, in: query, description: "For this long, sources are not applied and a rebuild gets 409 `held`. Give seconds, or a time like `2h`. `0` ends a hold", schema: { type: [string, number], examples: [2h] } }
        - $ref: "#/components/parameters/Reason"
        - $ref: "#/components/parameters/IfMatch"
        - $ref: "#/components/parameters/IfNoneMatch"
      responses: &rollbackResponses
        "200": { $ref: "#/components/responses/Outcome" }
        4XX: *refused
        "503": *refused
        "507": *refused
  /versions:
    get:
      operationId: listVersions
      tags: [sets]
      summary: &listVersionsSummary The kept versions, newest first
      parameters: &generationOnly
        - $ref: "#/components/parameters/MinGeneration"
      responses: &listVersionsResponses
        "200":
          description: The versions
          content:
            application/json:
              schema: { $ref: "#/components/schemas/VersionList" }
        4XX: *refused
        "503": *refused
  /stats:
    get:
      operationId: getStats
      tags: [sets]
      summary: &getStatsSummary The live version, the last rebuild, and the state of the source and the store
      parameters: *generationOnly
      responses: &getStatsResponses
        "200":
          description: The set's state
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Stats" }
        4XX: *refused
        "503": *refused
  /filter:
    get:
      operationId: getFilter
      tags: [downloads]
      summary: &getFilterSummary The Bloom filter as a file
      description: &getFilterDescription "The filter also holds the keys that edits have added. A filter with added keys has a version of its own, which changes when the added keys change. A set that was built with `no_filter` answers 409."
      parameters: &getFilterParameters
        - $ref: "#/components/parameters/MinGeneration"
        - { name: If-None-Match, in: header, schema: { type: string } }
      responses: &getFilterResponses
        "200":
          description: The filter file
          headers:
            ETag: { description: "The version, in quotes", required: true, schema: { type: string } }
            Memberd-Version: { $ref: "#/components/headers/Version" }
          content: &file
            application/octet-stream: { schema: { type: string, format: binary } }
        "304": { description: The filter still has the version in `If-None-Match` }
        4XX: *refused
        "503": *refused
        "507": *refused
  /sample:
    get:
      operationId: getSample
      tags: [downloads]
      summary: &getSampleSummary The coordinated sample as a file; it holds real keys
      security: &exporter
        - adminToken: []
        - namedToken: [export]
        - basic: [export]
      parameters: *generationOnly
      responses: &getSampleResponses
        "200": { description: The sample file, headers: *versionHeader, content: *file }
        4XX: *refused
        "503": *refused
  /snapshot:
    get:
      operationId: getSnapshot
      tags: [downloads]
      summary: &getSnapshotSummary The live version as a snapshot file; it holds real keys
      description: &getSnapshotDescription "The file has the list, its exceptions, its values and its sources, and no edits. So while any edit is in force the request gets 409 `has_edits`, even if `If-None-Match` names the version."
      security: *exporter
      parameters: &getSnapshotParameters
        - { name: list_only, in: query, description: Give the file even though the set has edits, schema: { type: boolean } }
        - { name: If-None-Match, in: header, schema: { type: string } }
        - $ref: "#/components/parameters/MinGeneration"
      responses: &getSnapshotResponses
        "200":
          description: The snapshot file
          headers:
            ETag: { description: "The version, in quotes", required: true, schema: { type: string } }
            Memberd-Version: { $ref: "#/components/headers/Version" }
          content: *file
        "304": { description: The version in `If-None-Match` is still live }
        4XX: *refused
        "503": *refused
        "507": *refused
  /keys:
    get:
      operationId: listKeys
      tags: [downloads]
      summary: &listKeysSummary Every member, as edited, in no order
      description: &listKeysDescription "The reply has one key on each line. If a key has a line end in it, the request is refused. `Accept: application/json` gives an array instead, which can hold any key."
      security: *exporter
      parameters: &listKeysParameters
        - { name: list_only, in: query, description: "Needed if the set has exceptions, or an edit that removes keys inside a subdomain or a network. The reply then ignores those exceptions and removals", schema: { type: boolean } }
        - { name: effective, in: query, description: "For an `ip` set: give the fewest networks that match exactly what `/contains` does, in ascending order, with exceptions and edits applied", schema: { type: boolean } }
        - { name: If-None-Match, in: header, description: Only with `effective`, schema: { type: string } }
        - { name: values, in: query, description: "Put each value after its key and a tab. In JSON, give an object for each key, with its value and its sources", schema: { type: boolean } }
        - $ref: "#/components/parameters/MinGeneration"
      responses: &listKeysResponses
        "200":
          description: The keys, in their usual spelling
          headers:
            ETag: { description: "Only with `effective`. It changes when the networks do, and is the same on every replica", schema: { type: string } }
            Memberd-Version: { $ref: "#/components/headers/Version" }
          content:
            text/plain; charset=utf-8: { schema: { type: string, description: A key a line } }
            application/json:
              schema:
                type: array
                items:
                  oneOf:
                    - { type: string }
                    - $ref: "#/components/schemas/ExportedKey"
        "304": { description: The networks still have the tag in `If-None-Match` }
        4XX: *refused
        "503": *refused
    put:
      operationId: addKey
      tags: [edits]
      summary: &addKeySummary Make a key a member
      security: &editor
        - adminToken: []
        - editToken: []
        - namedToken: [edit]
        - basic: [edit]
      parameters: &addKeyParameters
        - &editedKey { name: key, in: query, required: true, description: The key. A `+` means a space, schema: { type: string, minLength: 1 }, example: edited.example }
        - $ref: "#/components/parameters/Value"
        - $ref: "#/components/parameters/Ttl"
        - $ref: "#/components/parameters/ExpiresAt"
        - $ref: "#/components/parameters/If"
        - $ref: "#/components/parameters/Reason"
      responses: &editResponses
        "200":
          description: The edits are in the store, if there is one, and visible on this replica
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Edited" }
        4XX: *refused
        "503": *refused
        "507": *refused
    delete:
      operationId: removeKey
      tags: [edits]
      summary: &removeKeySummary "Remove a key, even if the list has it"
      security: *editor
      parameters: &removeKeyParameters
        - *editedKey
        - $ref: "#/components/parameters/Ttl"
        - $ref: "#/components/parameters/ExpiresAt"
        - $ref: "#/components/parameters/If"
        - $ref: "#/components/parameters/Reason"
      responses: *editResponses
  /keys/{key}:
    put:
      operationId: addKeyByPath
      tags: [edits]
      summary: &addKeyByPathSummary Make a key a member
      security: *editor
      parameters: &addKeyByPathParameters
        - $ref: "#/components/parameters/PathKey"
        - $ref: "#/components/parameters/Value"
        - $ref: "#/components/parameters/Ttl"
        - $ref: "#/components/parameters/ExpiresAt"
        - $ref: "#/components/parameters/If"
        - $ref: "#/components/parameters/Reason"
      responses: *editResponses
    delete:
      operationId: removeKeyByPath
      tags: [edits]
      summary: &removeKeyByPathSummary "Remove a key, even if the list has it"
      security: *editor
      parameters: &removeKeyByPathParameters
        - $ref: "#/components/parameters/PathKey"
        - $ref: "#/components/parameters/Ttl"
        - $ref: "#/components/parameters/ExpiresAt"
        - $ref: "#/components/parameters/If"
        - $ref: "#/components/parameters/Reason"
      responses: *editResponses
  /edits:
    post:
      operationId: applyEdits
      tags: [edits]
      summary: &applyEditsSummary Add and remove many keys in one commit
      description: &applyEditsDescription "An expiry, a condition or a reason in the URL, or beside `add` and `remove`, applies to each item that has none of its own. An item whose condition fails is left out, and the others are made."
      security: *editor
      parameters: &applyEditsParameters
        - $ref: "#/components/parameters/Ttl"
        - $ref: "#/components/parameters/ExpiresAt"
        - $ref: "#/components/parameters/If"
        - $ref: "#/components/parameters/Reason"
      requestBody: &applyEditsBody
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Edits" }
            example: { add: [a.example, { key: b.example, ttl: 15m }], remove: [c.example] }
      responses: *editResponses
    get:
      operationId: listEdits
      tags: [edits]
      summary: &listEditsSummary The edits in force, in no order, as `POST /edits` takes them
      security: *exporter
      parameters: &listEditsParameters
        - { name: allow_stale, in: query, description: Answer even if the replica is past `--max-stale`. Use it to save the edits after the store is lost, schema: { type: boolean } }
        - { name: search, in: query, description: "Give one page, of the edits whose key, value, author or reason has this text, in any case", schema: { type: string } }
        - { name: limit, in: query, description: "Give one page, of at most this many edits, with the newest first", schema: { type: integer, minimum: 0, maximum: 1000, default: 100 } }
        - { name: offset, in: query, description: "Give one page, which skips this many edits", schema: { type: integer, minimum: 0, maximum: 10000 } }
        - $ref: "#/components/parameters/MinGeneration"
      responses: &listEditsResponses
        "200":
          description: "All the edits, each an object with its key and any `value`, `expires_at`, `by`, `at` and `reason`. With `search`, `limit` or `offset`, one page"
          content:
            application/json:
              schema:
                # A generated client takes the first schema whose required fields are there, and Edits has none.
                oneOf:
                  - $ref: "#/components/schemas/EditPage"
                  - $ref: "#/components/schemas/Edits"
        4XX: *refused
        "503": *refused
    delete:
      operationId: forgetEdits
      tags: [edits]
      summary: &forgetEditsSummary "Forget the edit of one entry, or all edits, so that the list decides again"
      description: &forgetEditsDescription "Without `key`, the request forgets all edits, and needs the admin token or the right `write`."
      security: *editor
      parameters: &forgetEditsParameters
        - { name: key, in: query, description: The key. A `+` means a space, schema: { type: string, minLength: 1 } }
        - $ref: "#/components/parameters/Confirm"
        - $ref: "#/components/parameters/If"
        - $ref: "#/components/parameters/Reason"
      responses: *editResponses

  # Each operation above again, for a named set. Only its operationId differs, which must be unique.
  /sets/{name}/contains/{key}:
    parameters: &named
      - { name: name, in: path, required: true, schema: { $ref: "#/components/schemas/SetName" }, example: default }
    get:
      operationId: containsByPathInSet
      tags: [lookups]
      summary: *containsByPathSummary
      parameters: *containsByPathParameters
      responses: *memberResponses
  /sets/{name}/contains:
    parameters: *named
    get:
      operationId: containsInSet
      tags: [lookups]
      summary: *containsSummary
      parameters: *containsParameters
      responses: *memberResponses
    post:
      operationId: containsBatchInSet
      tags: [lookups]
      summary: *containsBatchSummary
      parameters: *containsBatchParameters
      requestBody: { $ref: "#/components/requestBodies/Batch" }
      responses: *containsBatchResponses
  /sets/{name}/bloom/{key}:
    parameters: *named
    get:
      operationId: bloomByPathInSet
      tags: [lookups]
      summary: *bloomByPathSummary
      parameters: *bloomByPathParameters
      responses: *bloomByPathResponses
  /sets/{name}/bloom:
    parameters: *named
    get:
      operationId: bloomInSet
      tags: [lookups]
      summary: *bloomSummary
      parameters: *bloomParameters
      responses: *bloomResponses
    post:
      operationId: bloomBatchInSet
      tags: [lookups]
      summary: *bloomBatchSummary
      parameters: *bloomBatchParameters
      requestBody: { $ref: "#/components/requestBodies/Batch" }
      responses: *bloomBatchResponses
  /sets/{name}/deny:
    parameters: *named
    get:
      operationId: denyInSet
      tags: [gateways]
      summary: *denySummary
      description: *anyRequest
      security: *gateway
      parameters: *keyHeader
      responses: *gateResponses
  /sets/{name}/allow:
    parameters: *named
    get:
      operationId: allowInSet
      tags: [gateways]
      summary: *allowSummary
      description: *anyRequest
      security: *gateway
      parameters: *keyHeader
      responses: *gateResponses
  /sets/{name}/range/{prefix}:
    parameters: *named
    get:
      operationId: getRangeInSet
      tags: [ranges]
      summary: *getRangeSummary
      description: *getRangeDescription
      parameters: *getRangeParameters
      responses: *getRangeResponses
    options:
      operationId: preflightRangeInSet
      tags: [ranges]
      summary: *preflightRangeSummary
      security: []
      parameters: *preflightRangeParameters
      responses: *preflightRangeResponses
  /sets/{name}/rebuild:
    parameters: *named
    post:
      operationId: rebuildInSet
      tags: [sets]
      summary: *rebuildSummary
      description: *rebuildDescription
      security: *admin
      parameters: *rebuildParameters
      requestBody: *rebuildBody
      responses: *rebuildResponses
  /sets/{name}/rollback:
    parameters: *named
    post:
      operationId: rollbackInSet
      tags: [sets]
      summary: *rollbackSummary
      security: *admin
      parameters: *rollbackParameters
      responses: *rollbackResponses
  /sets/{name}/versions:
    parameters: *named
    get:
      operationId: listVersionsInSet
      tags: [sets]
      summary: *listVersionsSummary
      parameters: *generationOnly
      responses: *listVersionsResponses
  /sets/{name}/stats:
    parameters: *named
    get:
      operationId: getStatsInSet
      tags: [sets]
      summary: *getStatsSummary
      parameters: *generationOnly
      responses: *getStatsResponses
  /sets/{name}/filter:
    parameters: *named
    get:
      operationId: getFilterInSet
      tags: [downloads]
      summary: *getFilterSummary
      description: *getFilterDescription
      parameters: *getFilterParameters
      responses: *getFilterResponses
  /sets/{name}/sample:
    parameters: *named
    get:
      operationId: getSampleInSet
      tags: [downloads]
      summary: *getSampleSummary
      security: *exporter
      parameters: *generationOnly
      responses: *getSampleResponses
  /sets/{name}/snapshot:
    parameters: *named
    get:
      operationId: getSnapshotInSet
      tags: [downloads]
      summary: *getSnapshotSummary
      description: *getSnapshotDescription
      security: *exporter
      parameters: *getSnapshotParameters
      responses: *getSnapshotResponses
  /sets/{name}/keys:
    parameters: *named
    get:
      operationId: listKeysInSet
      tags: [downloads]
      summary: *listKeysSummary
      description: *listKeysDescription
      security: *exporter
      parameters: *listKeysParameters
      responses: *listKeysResponses
    put:
      operationId: addKeyInSet
      tags: [edits]
      summary: *addKeySummary
      security: *editor
      parameters: *addKeyParameters
      responses: *editResponses
    delete:
      operationId: removeKeyInSet
      tags: [edits]
      summary: *removeKeySummary
      security: *editor
      parameters: *removeKeyParameters
      responses: *editResponses
  /sets/{name}/keys/{key}:
    parameters: *named
    put:
      operationId: addKeyByPathInSet
      tags: [edits]
      summary: *addKeyByPathSummary
      security: *editor
      parameters: *addKeyByPathParameters
      responses: *editResponses
    delete:
      operationId: removeKeyByPathInSet
      tags: [edits]
      summary: *removeKeyByPathSummary
      security: *editor
      parameters: *removeKeyByPathParameters
      responses: *editResponses
  /sets/{name}/edits:
    parameters: *named
    post:
      operationId: applyEditsInSet
      tags: [edits]
      summary: *applyEditsSummary
      description: *applyEditsDescription
      security: *editor
      parameters: *applyEditsParameters
      requestBody: *applyEditsBody
      responses: *editResponses
    get:
      operationId: listEditsInSet
      tags: [edits]
      summary: *listEditsSummary
      security: *exporter
      parameters: *listEditsParameters
      responses: *listEditsResponses
    delete:
      operationId: forgetEditsInSet
      tags: [edits]
      summary: *forgetEditsSummary
      description: *forgetEditsDescription
      security: *editor
      parameters: *forgetEditsParameters
      responses: *editResponses
  /sets/{name}:
    parameters:
      - { name: name, in: path, required: true, schema: { $ref: "#/components/schemas/SetName" }, example: retired }
    delete:
      operationId: deleteSet
      tags: [sets]
      summary: Remove a set, with all of its versions and edits
      security: *admin
      parameters:
        - $ref: "#/components/parameters/Confirm"
        - $ref: "#/components/parameters/Reason"
        - $ref: "#/components/parameters/IfMatch"
        - $ref: "#/components/parameters/IfNoneMatch"
      responses:
        "200":
          description: The set is gone
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Deleted" }
        4XX: *refused
        "503": *refused
  /lookup:
    post:
      operationId: lookupAcrossSets
      tags: [lookups]
      summary: Exact lookups in several sets, each from one version
      parameters:
        - { name: sets, in: query, description: "Ask these sets about one batch of keys: names with commas between, or `*` for all that the client may read. `invalid` is then `null` by default", schema: { type: string } }
        - *explain
        - *values
        - *hitsOnly
        - $ref: "#/components/parameters/Sources"
        - $ref: "#/components/parameters/Invalid"
        - $ref: "#/components/parameters/MinGeneration"
      requestBody:
        required: true
        description: The keys for each set. With `sets`, one batch as for `POST /contains`. The body may be in gzip.
        content:
          application/json:
            schema:
              oneOf:
                - $ref: "#/components/schemas/KeysBySet"
                - $ref: "#/components/schemas/KeyArray"
            example: { default: [spam.example] }
      responses:
        "200":
          description: For each set, what `POST /contains` would answer
          content:
            application/json:
              schema: { $ref: "#/components/schemas/AnswersBySet" }
        4XX: *refused
        "503": *refused
  /sets:
    get:
      operationId: listSets
      tags: [sets]
      summary: The state of the server, and of each set that the client may read
      responses:
        "200":
          description: The sets, by name
          content:
            application/json:
              schema: { $ref: "#/components/schemas/SetList" }
        4XX: *refused
  /overlap:
    get:
      operationId: estimateOverlap
      tags: [sets]
      summary: Estimate how sets overlap, from their samples
      parameters:
        - { name: sets, in: query, required: true, description: "From 2 to 32 names, with commas between", schema: { type: string }, example: "default,default" }
        - { name: confidence, in: query, schema: { type: number, exclusiveMinimum: 0, exclusiveMaximum: 1, default: 0.95 } }
      responses:
        "200":
          description: The estimates
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Overlap" }
        4XX: *refused
        "503": *refused

  /healthz:
    get:
      operationId: getHealth
      tags: [server]
      summary: Whether the process is up; 200 even before any set has loaded
      security: []
      responses:
        "200": { $ref: "#/components/responses/Probe" }
  /readyz:
    get:
      operationId: getReadiness
      tags: [server]
      summary: Whether to send traffic to this replica
      description: The reply is 503 while sets load, while a set of `--require-set` or `--start-empty` is missing, during shutdown, and past `--max-stale`.
      security: []
      responses:
        "200": { $ref: "#/components/responses/Probe" }
        "503": *refused
  /metrics:
    get:
      operationId: getMetrics
      tags: [server]
      summary: Metrics for Prometheus
      description: "The format is OpenMetrics. If `Accept` ranks `text/plain` above OpenMetrics, the format is Prometheus's text format, 0.0.4."
      responses:
        "200": { description: The metrics, content: { application/openmetrics-text: &text { schema: { type: string } }, text/plain; version=0.0.4; charset=utf-8: *text } }
        "401": *refused
  /openapi.yaml:
    get:
      operationId: getOpenapi
      tags: [server]
      summary: This document
      responses:
        "200": { description: The document, content: { application/yaml: {} } }
        "401": *refused
  /:
    get:
      operationId: getConsole
      tags: [server]
      summary: The console
      responses:
        "200": { description: The page, content: { text/html: *text } }
        "401":
          description: A browser gets the page, which asks for the token
          content:
            text/html: *text
            application/problem+json: { schema: { $ref: "#/components/schemas/Problem" } }

components:
  securitySchemes:
    gatewayToken: { type: apiKey, in: header, name: Memberd-Token, description: The read token. Use this header if the gateway passes on its client's `Authorization` }
    readToken: { type: http, scheme: bearer, description: Needed only if the server has a read token }
    editToken: { type: http, scheme: bearer, description: "Allows reads and edits, and nothing else" }
    adminToken: { type: http, scheme: bearer, description: "Allows every request. If the server has neither an admin token nor an edit token, only direct local requests may write. Under `--read-only`, every write gets 403" }
    namedToken: { type: http, scheme: bearer, description: "A token of `[tokens.NAME]` in the config file, with the rights `read`, `edit`, `export` or `write` over some sets. If it lacks the right, the reply is 403 `forbidden`, or 401 on the gateway routes" }
    basic: { type: http, scheme: basic, description: "Any of the tokens, as the password. The user's name is ignored" }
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
      description: "The replica catches up to this generation before it answers. If it cannot do so in 3 seconds, it answers 503. `latest` stands for every write that was acknowledged before the request"
      schema: { anyOf: [{ $ref: "#/components/schemas/Count" }, { type: string, const: latest }] }
    If:
      name: if
      in: query
      description: "Make the edit only if this holds at its place in the log. `absent`: it adds a single key that is no member and no protected exception. `longer`: it shortens no edit in force, and overrules no edit of the opposite action. `own`: the entry's edit in force was made with this named token. A single edit that fails gets 412 `condition_failed`"
      schema: { $ref: "#/components/schemas/Condition" }
    Reason:
      name: reason
      in: query
      description: "Why the write is made, in at most 1,024 bytes. It is kept with the edit or the version, and goes to the audit log"
      schema: { type: string }
    Invalid:
      name: invalid
      in: query
      description: "With `error`, which is the default unless another parameter says otherwise, one invalid key fails the batch. With `null`, an invalid key gets the answer null. So does a key that is too long, and a JSON null or boolean"
      schema: { $ref: "#/components/schemas/OnInvalid" }
    Sources:
      name: sources
      in: query
      description: "Count only these sources, with commas between their names. Edits and allowlists still apply. An unknown name gets 400"
      schema: { type: string }
    Value:
      name: value
      in: query
      description: The value of the added entry, of at most 1,024 bytes
      schema: { type: string }
    Ttl:
      name: ttl
      in: query
      description: The edit expires after this many seconds, or after a time like `15m`. A number within five years of the present Unix time is refused
      schema: { type: [string, number], examples: [15m, 900] }
    ExpiresAt:
      name: expires_at
      in: query
      description: The edit expires at this time, in RFC 3339 or in seconds since 1970. Give this or `ttl`
      schema: { type: [string, number], examples: ["2040-01-01T00:00:00Z", 2208988800] }
    Confirm:
      name: confirm
      in: query
      description: "The set's name. Under `--confirm-deletes`, you must give it to delete a set or to forget all its edits, or you get 400. A wrong name always gets 400. So does `confirm` together with `key`"
      schema: { $ref: "#/components/schemas/SetName" }
    IfMatch:
      name: If-Match
      in: header
      description: "A version, in quotes. The write gets 412 unless that version is live"
      schema: { type: string }
    IfNoneMatch:
      name: If-None-Match
      in: header
      description: "A version in quotes, or `*`. The write gets 412 if that version is live. With `*`, it gets 412 if the set has any version"
      schema: { type: string }
  requestBodies:
    Batch:
      required: true
      description: |
        The keys, as JSON or one on each line. The body may be in gzip.
        If the content type is neither of the two below, a body that starts with `{` or `[` is JSON,
        and any other body is lines.

        These bodies get 400:

        - Parquet, or another binary format that memberd recognises.
        - NDJSON, unless it is sent as `text/plain`.
        - `text/csv` with several columns, or with quotes.
      content:
        application/json: { schema: { $ref: "#/components/schemas/KeyBatch" } }
        text/plain: { schema: { type: string, format: binary, description: A key a line } }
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
        application/json: { schema: { $ref: "#/components/schemas/Probe" } }
  # Do not name a schema after one of its own arrays: openapi-python-client would use one variable for both.
  schemas:
    Version: { type: string, pattern: "^[0-9a-f]{16}$", description: A digest of the list's keys, values and sources and of the options that affect answers. Edits do not change it }
    SetName: { type: string, pattern: "^[a-z0-9][a-z0-9_-]{0,63}$" }
    Count: { type: integer, minimum: 0 }
    Delta: { type: number, minimum: 1.0e-12, maximum: 0.5, description: The false-positive rate }
    Format: { type: string, enum: [lines, raw, hosts, adblock, dnsmasq, unbound, rpz, csv, json, jsonl, xlsx, parquet] }
    KeyType: { type: string, enum: [text, nfc, nocase, hex, uuid, domain, ip, int, email, url] }
    Layout: { type: string, enum: [table, sorted] }
    RangeMode: { type: string, enum: [sha1, ntlm], default: sha1 }
    OnInvalid: { type: string, enum: [error, "null"] }
    KeyArray: { type: array, items: &key { type: [string, number, boolean, "null"], description: A number counts as written. A boolean or null needs `invalid=null` } }
    # This is an object or an array, but not as a `oneOf`: openapi-python-client cannot send a union as
    # one of several content types. Generators see the object, and validators accept both.
    KeyBatch:
      description: An object with the array `keys`, or that array alone
      not: { type: [string, number, boolean, "null"] }
      required: [keys]
      additionalProperties: false
      properties:
        keys: { $ref: "#/components/schemas/KeyArray" }
      items: *key
    Value: { type: string, description: An entry's value. It is absent if the entry has none }
    ValueBase64: { type: string, contentEncoding: base64, description: Stands in place of `value` if the value is not UTF-8 }
    KeysBySet:
      type: object
      maxProperties: 256
      propertyNames: { $ref: "#/components/schemas/SetName" }
      additionalProperties: { $ref: "#/components/schemas/KeyArray" }
    Listing:
      type: object
      required: [name]
      properties:
        name: { type: string, description: The source's name }
        entry: { type: string, description: "The source's most specific entry that matches the key. `GET /keys` leaves it out" }
        value: { $ref: "#/components/schemas/Value" }
        value_base64: { $ref: "#/components/schemas/ValueBase64" }
    ExportedKey:
      type: object
      required: [key]
      properties:
        key: { type: string }
        value: { $ref: "#/components/schemas/Value" }
        value_base64: { $ref: "#/components/schemas/ValueBase64" }
        sources: { type: array, items: { $ref: "#/components/schemas/Listing" } }
    Hit:
      type: object
      description: "A member. With `explain` or `values`, it also has those fields of a single lookup"
      required: [position, key]
      properties:
        position: { type: integer, description: "The key's place in the batch, from 0" }
        key: { type: string }
    HitList:
      type: object
      required: [hits, invalid, version]
      properties:
        hits:
          type: array
          items: { $ref: "#/components/schemas/Hit" }
        invalid: { type: array, description: The positions of the invalid keys, items: { type: integer } }
        version: { $ref: "#/components/schemas/Version" }
    Condition: { type: string, enum: [absent, longer, own] }
    By: { type: string, description: "The name of the token that made the write. It is kept if the token is a named one, or the write had a reason. Only a client that may edit or export the set is shown `by`, `at` and `reason`" }
    At: { type: string, format: date-time, description: When the write was made }
    Reason: { type: string, description: Why the write was made }
    Edit:
      type: object
      description: An edit in force
      required: [key, action]
      properties:
        key: { type: string, description: The entry }
        action: { enum: [add, remove] }
        value: { $ref: "#/components/schemas/Value" }
        value_base64: { $ref: "#/components/schemas/ValueBase64" }
        expires_at: { type: string, format: date-time }
        by: { $ref: "#/components/schemas/By" }
        at: { $ref: "#/components/schemas/At" }
        reason: { $ref: "#/components/schemas/Reason" }
    Expiry: { type: [string, number, "null"], description: The same values as the query parameter `ttl` or `expires_at` }
    EditItem:
      type: object
      required: [key]
      additionalProperties: false
      properties:
        key: { type: [string, number] }
        value: { type: [string, number, "null"], description: "The value of an add, of at most 1,024 bytes. A number counts as written" }
        value_base64: { $ref: "#/components/schemas/ValueBase64" }
        ttl: { $ref: "#/components/schemas/Expiry" }
        expires_at: { $ref: "#/components/schemas/Expiry" }
        if: { $ref: "#/components/schemas/Condition" }
        reason: { $ref: "#/components/schemas/Reason" }
        by: { type: string, description: "Who made the edit. It is ignored, as `at` is, unless the client has the right `write`" }
        at: { $ref: "#/components/schemas/At" }
    Edits:
      type: object
      additionalProperties: false
      properties:
        add: &editArray
          type: array
          items:
            oneOf:
              - { type: [string, number], description: An entry of the set's key type }
              - $ref: "#/components/schemas/EditItem"
        remove: *editArray
        ttl: { $ref: "#/components/schemas/Expiry" }
        expires_at: { $ref: "#/components/schemas/Expiry" }
        if: { $ref: "#/components/schemas/Condition" }
        reason: { $ref: "#/components/schemas/Reason" }
    EditPage:
      type: object
      required: [total, edits]
      properties:
        total: { type: integer, description: How many edits match the search }
        edits: { type: array, items: { $ref: "#/components/schemas/Edit" } }
    Edited:
      type: object
      required: [set, generation, durable, changed]
      properties:
        set: { $ref: "#/components/schemas/SetName" }
        generation: { type: integer, description: Pass it as `min_generation` to read this write from any replica }
        durable: { type: boolean, description: The edits are in the store }
        changed: { type: integer, description: "How many of the edited entries went from member to non-member, or the reverse. A network, or a name with its subdomains, counts as one entry and is judged as a whole. So the answer for a key inside it can change even if this count is 0" }
        expires_at: { type: string, format: date-time, description: The edit's expiry. Present only for a single edit that expires }
        entry: { type: string, description: "For a single edit, the entry as it is stored" }
        entries: { type: array, description: "For a range of several networks, each network", items: { type: string } }
        replaced: { oneOf: [{ $ref: "#/components/schemas/Edit" }, { type: "null" }], description: "For a single edit, the edit that the entry had, or null. For a range, the first such edit" }
        forgotten: { type: integer, description: "Under `no_tombstones`, how many removals only forgot an edit, if any did" }
        applied: { type: array, description: "For a batch with a condition, whether each item was made: first those of `add`, and then those of `remove`", items: { type: boolean } }
        warnings: { type: array, items: { type: string } }
    Member:
      type: object
      required: [key, member, version]
      properties:
        key: { type: string }
        member: { type: boolean }
        match: { type: string, description: "The most specific entry that matched, unless that is the key itself", examples: [.spam.example] }
        except: { type: string, description: "The exception that overruled the list, or an add if exceptions are protected" }
        edit: &edit { type: string, description: The entry whose edit decided }
        expires_at: &editExpiry { type: string, format: date-time, description: "The expiry of the deciding edit, if it has one" }
        by: { $ref: "#/components/schemas/By" }
        at: { $ref: "#/components/schemas/At" }
        reason: { $ref: "#/components/schemas/Reason" }
        value: { $ref: "#/components/schemas/Value" }
        value_base64: { $ref: "#/components/schemas/ValueBase64" }
        sources: { type: array, description: "Present if the set tracks its sources. Every source with a matching entry, even if it is overruled, and the most specific entry first", items: { $ref: "#/components/schemas/Listing" } }
        except_source: { type: string, description: "The source of `except`, if the set tracks its sources" }
        version: { $ref: "#/components/schemas/Version" }
    MemberBatch:
      type: object
      required: [members, version]
      additionalProperties: false
      properties:
        members: &answers { type: array, items: { type: [boolean, "null"], description: Null only under `invalid=null` } }
        match: &reasons { type: array, description: "Only with `explain`. For each key, the value that this field has in a single lookup, or null", items: { type: [string, "null"] } }
        except: *reasons
        edit: *reasons
        by: *reasons
        at: *reasons
        reason: *reasons
        except_source: *reasons
        sources: { type: array, description: "Only with `explain`. For each key, its sources. An invalid key has null", items: { type: [array, "null"], items: { $ref: "#/components/schemas/Listing" } } }
        values: { type: array, description: "Each key's value, or null if it has none or the value is not UTF-8", items: { type: [string, "null"] } }
        values_base64: { type: array, description: "Present only if some value is not UTF-8. It has those values, and null for every other key", items: { type: [string, "null"] } }
        version: { $ref: "#/components/schemas/Version" }
    AnswersBySet: { type: object, additionalProperties: *members }
    Maybe:
      type: object
      required: [key, maybe, delta, version]
      properties:
        key: { type: string }
        maybe: { type: boolean }
        edit: *edit
        expires_at: *editExpiry
        by: { $ref: "#/components/schemas/By" }
        at: { $ref: "#/components/schemas/At" }
        reason: { $ref: "#/components/schemas/Reason" }
        delta: { $ref: "#/components/schemas/Delta" }
        version: { $ref: "#/components/schemas/Version" }
    MaybeBatch:
      type: object
      required: [maybe, delta, version]
      additionalProperties: false
      properties:
        maybe: *answers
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
        expected_rate: { type: number, description: "The false-positive rate of a query, computed from the share of bits that are set. It is never above `delta`" }
        version: { $ref: "#/components/schemas/Version" }
    Overlap:
      type: object
      required: [union, intersection, jaccard, confidence, exact]
      properties:
        union: { $ref: "#/components/schemas/Interval" }
        intersection: { $ref: "#/components/schemas/Interval" }
        jaccard: { type: number, minimum: 0, maximum: 1 }
        confidence: { type: number }
        exact: { type: boolean, description: True if every set's sample holds all of its keys }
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
        added: &difference { type: [integer, "null"], description: An exact count. It is null if this replica lacks the keys of the old or the new version }
        removed: *difference
        updated: { type: integer, description: "How many entries stay with other values or sources. Present if either version has any" }
        kept:
          type: array
          description: "The sources that failed, and whose entries came from the live version, if any"
          items:
            type: object
            required: [name, last_read, error]
            properties:
              name: { type: string }
              last_read: { type: [string, "null"], format: date-time }
              error: &failure { oneOf: [{ $ref: "#/components/schemas/Failure" }, { type: "null" }] }
        duplicates: { $ref: "#/components/schemas/Count" }
        compressed: { type: boolean, description: Whether the keys are stored compressed }
        held_until: &heldUntil { type: string, format: date-time, description: Present while a rollback holds the list }
        edits_cleared: { type: boolean, description: Only with `clear_edits`. Whether there were any edits to drop }
        format: { $ref: "#/components/schemas/Format" }
        encoding: { type: string }
        compression: { enum: [gzip, zstd, xz, bzip2, null] }
        archive: { enum: [zip, tar, null] }
        files: { type: integer, description: "How many files were read. The other counts are sums over the files, and `format` is the first file's" }
        entries: { type: integer, description: "Keys read, counting each duplicate" }
        comments: { $ref: "#/components/schemas/Count" }
        notes: { type: integer, description: Lines with a note after their key }
        blanks: { $ref: "#/components/schemas/Count" }
        invalid: { $ref: "#/components/schemas/Count" }
        values: { type: integer, description: "Entries that were read with a value, if any" }
        exception_rules: { type: integer, description: "Exceptions that the list itself gave, if any" }
        skipped_rules: { type: integer, description: "Rules that were skipped because they do not block or allow whole names, if any" }
        filtered: { type: integer, description: "Rows or objects that `where` left out, if any" }
        without_keys: { type: integer, description: "Lines or values in which `extract` found no key, if any" }
        with_several_keys: { type: integer, description: "Lines or values in which `extract` found more than one key, if any" }
        warnings: { type: array, items: { type: string } }
        suggested: { type: string, description: "A key type that would suit the list better, as a parameter, if there is one" }
        seconds: { type: number }
    Accepted:
      type: object
      required: [set, accepted]
      properties:
        set: { $ref: "#/components/schemas/SetName" }
        accepted: { type: boolean, const: true }
    VersionList:
      type: object
      required: [versions]
      properties:
        versions:
          type: array
          items: { $ref: "#/components/schemas/KeptVersion" }
    KeptVersion:
      type: object
      required: [version, keys, created, live]
      properties:
        version: { $ref: "#/components/schemas/Version" }
        keys: { $ref: "#/components/schemas/Count" }
        created: { type: string, format: date-time }
        live: { type: boolean }
        action: { enum: [rebuild, rollback], description: "The write that `by`, `at` and `reason` are about" }
        by: { $ref: "#/components/schemas/By" }
        at: { $ref: "#/components/schemas/At" }
        reason: { $ref: "#/components/schemas/Reason" }
        published: { type: object, description: "After a rollback, the `by`, `at` and `reason` of the rebuild that made the version" }
    Deleted:
      type: object
      required: [set, deleted, generation]
      properties:
        set: { $ref: "#/components/schemas/SetName" }
        deleted: { type: boolean, const: true }
        generation: { $ref: "#/components/schemas/Count" }
    Failure:
      type: object
      required: [code, detail]
      properties:
        code: { $ref: "#/components/schemas/Code" }
        detail: { type: string }
    SetList:
      type: object
      required: [sets, ready, memory]
      properties:
        sets: { type: array, items: { $ref: "#/components/schemas/Stats" } }
        ready: { type: boolean }
        token: { type: [string, "null"], description: "The name of the client's token" }
        memory:
          type: object
          properties:
            resident_bytes: { type: [integer, "null"] }
            reserved_bytes: { type: integer, description: The memory that counts against the limit }
            limit_bytes: { type: [integer, "null"] }
    Stats:
      type: object
      description: The fields from `version` to `edits` are there when `loaded` is true.
      required: [set, loaded, durable, stale, rebuilding, last_rebuild, source, store]
      properties:
        set: { $ref: "#/components/schemas/SetName" }
        loaded: { type: boolean }
        rights: { type: array, description: "Only in `/sets`. The client's rights over the set", items: { enum: [read, edit, export, write] } }
        version: { $ref: "#/components/schemas/Version" }
        keys: { $ref: "#/components/schemas/Count" }
        exceptions: { type: integer, description: "The number of exceptions, if the set has any" }
        tracked_sources: { type: integer, description: "The number of sources, if the live version tracks them. Each file of a directory counts" }
        has_values: { type: boolean, const: true, description: Present if the list has values }
        key_type: { $ref: "#/components/schemas/KeyType" }
        approximate_only: { type: boolean }
        layout: { $ref: "#/components/schemas/Layout", description: It is left out for a table }
        key_bytes: { $ref: "#/components/schemas/Count" }
        table_bytes: { type: integer, description: "The size of the table, including the keys, the values and the sources" }
        compressed: { type: boolean, description: Whether the keys are stored compressed }
        filter_bytes: { $ref: "#/components/schemas/Count" }
        sample_bytes: { $ref: "#/components/schemas/Count" }
        delta: { $ref: "#/components/schemas/Delta" }
        generation: { type: integer, description: The generation that made this version live }
        created: { type: string, format: date-time }
        age_seconds: { $ref: "#/components/schemas/Count" }
        edits:
          type: object
          description: The edits in memory. An expired edit still counts here for some seconds. `keys` does not count edits
          required: [added, removed, bytes, generation]
          properties:
            added: { $ref: "#/components/schemas/Count" }
            removed: { $ref: "#/components/schemas/Count" }
            bytes: { type: integer, description: The memory that the edits take }
            generation: { type: integer, description: "The generation of the latest edit, or 0 if there is none" }
        protects_exceptions: { type: boolean, const: true, description: Present if the exceptions overrule adds too }
        held_until: *heldUntil
        durable: { type: boolean }
        stale: { type: boolean, description: True if the store may hold newer data than this replica serves }
        rebuilding:
          type: [object, "null"]
          required: [phase, bytes_read, bytes_total]
          properties:
            phase:
              description: The phases between `building` and `publishing` occur only with `--spill-dir`.
              enum: [reading, building, merging, placing, filtering, sampling, compressing, comparing, publishing]
            percent: { type: integer, description: "How much of a phase after `reading` is done, if that is known." }
            bytes_read: { $ref: "#/components/schemas/Count" }
            bytes_total: { type: [integer, "null"] }
        last_rebuild:
          type: [object, "null"]
          description: "The last rebuild on this replica. If `ok` is true, the object has the fields of a rebuild's reply. Otherwise it has `error`."
          required: [ok, finished]
          properties:
            ok: { type: boolean }
            finished: { type: string, format: date-time }
            error: *failure
        source:
          type: [object, "null"]
          required: [location, watched, checked, error]
          properties:
            location: { type: string, description: "The path or URL, without credentials or query" }
            watched: { type: boolean }
            checked: { type: [string, "null"], description: When the source was last found to be good }
            error: *failure
        sources:
          type: array
          description: One item for each source. The field `source` describes all the sources together
          items:
            type: object
            required: [location, entries, format, files, error]
            properties:
              name: { type: string, description: "Present if the set tracks its sources. So are `unique`, `changed`, `last_read` and `kept`, except for an allowlist" }
              unique: { type: [integer, "null"], description: How many of the live version's entries no other configured source has }
              changed: { type: [string, "null"], format: date-time, description: "When the source last gave other entries, values or exceptions" }
              last_read: { type: [string, "null"], format: date-time, description: The last good read that the log records }
              kept: { type: boolean, description: "The source has failed, and its earlier entries are served" }
              location: { type: string }
              except: { type: boolean, const: true, description: Present if this source is an allowlist }
              entries: { type: [integer, "null"], description: "The number of keys at the last read, counting each duplicate" }
              overrules: { type: integer, description: "How many entries of the list, or of the other sources, lose keys to this source's exceptions. Present only if it has exceptions" }
              format: { type: [string, "null"] }
              files: { type: [integer, "null"] }
              error: *failure
        store:
          type: [object, "null"]
          required: [generation, seconds_since_contact, error]
          properties:
            generation: { type: integer, description: The newest log entry seen }
            seconds_since_contact: { type: number }
            error: *failure
    Probe: { type: object, required: [status], properties: { status: { type: string } } }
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
        entry: { type: string, description: "Only with `condition_failed`, as are `edit` and `generation`" }
        edit: { oneOf: [{ $ref: "#/components/schemas/Edit" }, { type: "null" }], description: "The edit in force that made the condition fail, or null if no edit did" }
        generation: { type: integer, description: The generation at which the condition failed }
    Code:
      type: string
      enum:
        [invalid_key, invalid_request, invalid_list, no_source, unauthorized, writes_disabled, forbidden,
         unknown_set, unknown_version, not_found, method_not_allowed, request_timeout,
         rebuild_in_progress, no_store, approximate_only, no_filter, no_ranges, has_exceptions, has_edits,
         held, version_mismatch,
         condition_failed, too_large, guard_refused, source_failed, not_ready, store_unavailable, overloaded, insufficient_memory, spill_failed]
