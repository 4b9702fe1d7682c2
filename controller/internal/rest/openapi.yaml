openapi: 3.0.3
info:
  title: meshflow-controller
  version: "1"
  description: >-
    Reads on loopback need no token. Everything else needs a bearer token: the file `token` of the data directory, or a named one.
    Each address family is a graph of its own, whose routers are named by their main addresses.
    Answers may gain fields, and events kinds, within this version.
  license: {name: MIT}
security: [{}, {token: []}]
paths:
  /api/v1/status:
    get:
      operationId: getStatus
      summary: The controller, the size of the mesh, and the work done so far
      responses:
        "200": {description: The status, content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/topology:
    get:
      operationId: getTopology
      summary: The mesh as a NetJSON NetworkGraph
      parameters: [{$ref: "#/components/parameters/family"}]
      responses:
        "200": {description: The graph, content: {application/json: {schema: {$ref: "#/components/schemas/NetworkGraph"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/routers:
    get:
      operationId: listRouters
      summary: All routers, by address
      parameters: [{$ref: "#/components/parameters/family"}]
      responses:
        "200":
          description: The routers
          content:
            application/json:
              schema:
                type: object
                required: [routers]
                properties:
                  routers: {type: array, items: {$ref: "#/components/schemas/Router"}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/routers/{address}:
    get:
      operationId: getRouter
      summary: A router with its interfaces, MPRs and flows
      parameters: [{name: address, in: path, required: true, schema: {$ref: "#/components/schemas/Address"}}]
      responses:
        "200": {description: The router, content: {application/json: {schema: {$ref: "#/components/schemas/RouterDetail"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/links/{source}/{target}/history:
    get:
      operationId: getLinkHistory
      summary: The recent past of one direction of a link
      parameters: [{$ref: "#/components/parameters/source"}, {$ref: "#/components/parameters/target"}]
      responses:
        "200":
          description: The samples, oldest first
          content:
            application/json:
              schema:
                type: object
                required: [source, target, samples]
                properties:
                  source: {$ref: "#/components/schemas/Address"}
                  target: {$ref: "#/components/schemas/Address"}
                  samples: {type: array, items: {$ref: "#/components/schemas/LinkSample"}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/paths/{source}/{target}:
    get:
      operationId: getPath
      summary: The path from one router to another, and why it was chosen
      parameters: [{$ref: "#/components/parameters/source"}, {$ref: "#/components/parameters/target"}]
      responses:
        "200": {description: The path, content: {application/json: {schema: {$ref: "#/components/schemas/Path"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/metric:
    get:
      operationId: getMetric
      summary: What paths are chosen by
      responses:
        "200": {$ref: "#/components/responses/Metric"}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: setMetric
      summary: Change what paths are chosen by
      security: [{token: []}]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/MetricSetting"}}}}
      responses:
        "200": {$ref: "#/components/responses/Metric"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/watches:
    get:
      operationId: listWatches
      summary: All watches with their results
      responses:
        "200":
          description: The watches
          content:
            application/json:
              schema:
                type: object
                required: [watches]
                properties:
                  watches: {type: array, items: {$ref: "#/components/schemas/WatchState"}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: createWatch
      summary: Have something measured
      description: A watch without an id gets one. An id that is taken gives 409.
      security: [{token: []}]
      requestBody: {$ref: "#/components/requestBodies/Watch"}
      responses:
        "201": {$ref: "#/components/responses/Watch"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/watches/{id}:
    parameters: [{name: id, in: path, required: true, schema: {type: string}}]
    get:
      operationId: getWatch
      summary: A watch with its results
      responses:
        "200": {description: The watch, content: {application/json: {schema: {$ref: "#/components/schemas/WatchState"}}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: setWatch
      summary: Create or replace a watch
      security: [{token: []}]
      requestBody: {$ref: "#/components/requestBodies/Watch"}
      responses:
        "200": {$ref: "#/components/responses/Watch"}
        "201": {$ref: "#/components/responses/Watch"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteWatch
      summary: End a watch
      security: [{token: []}]
      responses:
        "204": {description: It has ended}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/traffic:
    get:
      operationId: getTraffic
      summary: The flows with their paths, and what is congested
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [flows, congested]
                properties:
                  flows: {type: array, items: {$ref: "#/components/schemas/Flow"}}
                  congested: {type: array, items: {$ref: "#/components/schemas/Congestion"}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/gateways:
    get:
      operationId: listGateways
      summary: The gateways with their loads and shares
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [gateways]
                properties:
                  gateways: {type: array, items: {$ref: "#/components/schemas/Gateway"}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/policies:
    get:
      operationId: getPolicies
      summary: Which kinds of traffic engineering are at work
      responses:
        "200": {$ref: "#/components/responses/Policies"}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: setPolicies
      summary: Switch the policies that the body names
      security: [{token: []}]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Policies"}}}}
      responses:
        "200": {$ref: "#/components/responses/Policies"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/reservations:
    get:
      operationId: listReservations
      summary: All reservations with their state
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [reservations]
                properties:
                  reservations: {type: array, items: {$ref: "#/components/schemas/ReservationState"}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: createReservation
      summary: Reserve a rate
      description: One that no path can carry gives 409 with the reason.
      security: [{token: []}]
      requestBody: {$ref: "#/components/requestBodies/Reservation"}
      responses:
        "201": {$ref: "#/components/responses/Reservation"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/reservations/{id}:
    parameters: [{name: id, in: path, required: true, schema: {type: string}}]
    get:
      operationId: getReservation
      summary: A reservation with its state
      responses:
        "200": {description: The reservation, content: {application/json: {schema: {$ref: "#/components/schemas/ReservationState"}}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: setReservation
      summary: Create or replace a reservation
      security: [{token: []}]
      requestBody: {$ref: "#/components/requestBodies/Reservation"}
      responses:
        "200": {$ref: "#/components/responses/Reservation"}
        "201": {$ref: "#/components/responses/Reservation"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteReservation
      summary: End a reservation
      security: [{token: []}]
      responses:
        "204": {description: It has ended}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/gateway-rules:
    get:
      operationId: listGatewayRules
      summary: All gateway rules with their state
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [gateway_rules]
                properties:
                  gateway_rules: {type: array, items: {$ref: "#/components/schemas/GatewayRuleState"}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: createGatewayRule
      summary: Pin or block a gateway
      description: One that contradicts another gives 409.
      security: [{token: []}]
      requestBody: {$ref: "#/components/requestBodies/GatewayRule"}
      responses:
        "201": {$ref: "#/components/responses/GatewayRule"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/gateway-rules/{id}:
    parameters: [{name: id, in: path, required: true, schema: {type: string}}]
    get:
      operationId: getGatewayRule
      summary: A gateway rule with its state
      responses:
        "200": {description: The gateway rule, content: {application/json: {schema: {$ref: "#/components/schemas/GatewayRuleState"}}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: setGatewayRule
      summary: Create or replace a gateway rule
      security: [{token: []}]
      requestBody: {$ref: "#/components/requestBodies/GatewayRule"}
      responses:
        "200": {$ref: "#/components/responses/GatewayRule"}
        "201": {$ref: "#/components/responses/GatewayRule"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteGatewayRule
      summary: End a gateway rule
      security: [{token: []}]
      responses:
        "204": {description: It has ended}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/slices:
    get:
      operationId: listSlices
      summary: All slices with their state
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [slices]
                properties:
                  slices: {type: array, items: {$ref: "#/components/schemas/SliceState"}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: createSlice
      summary: Hand a slice to another OpenFlow controller
      description: One that overlaps another gives 409.
      security: [{token: []}]
      requestBody: {$ref: "#/components/requestBodies/Slice"}
      responses:
        "201": {$ref: "#/components/responses/Slice"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/slices/{id}:
    parameters: [{name: id, in: path, required: true, schema: {type: string}}]
    get:
      operationId: getSlice
      summary: A slice with its state
      responses:
        "200": {description: The slice, content: {application/json: {schema: {$ref: "#/components/schemas/SliceState"}}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: setSlice
      summary: Create or replace a slice
      security: [{token: []}]
      requestBody: {$ref: "#/components/requestBodies/Slice"}
      responses:
        "200": {$ref: "#/components/responses/Slice"}
        "201": {$ref: "#/components/responses/Slice"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteSlice
      summary: End a slice, and remove its flows
      security: [{token: []}]
      responses:
        "204": {description: It has ended}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/multicast:
    get:
      operationId: getMulticast
      summary: The groups with senders or receivers, and the trees in use
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [groups, trees]
                properties:
                  groups: {type: array, items: {$ref: "#/components/schemas/Group"}}
                  trees: {type: array, items: {$ref: "#/components/schemas/Tree"}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/multicast-rules:
    get:
      operationId: listMulticastRules
      summary: All rules that let groups cross the mesh
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [multicast_rules]
                properties:
                  multicast_rules: {type: array, items: {$ref: "#/components/schemas/MulticastRule"}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: createMulticastRule
      summary: Let groups cross the mesh
      security: [{token: []}]
      requestBody: {$ref: "#/components/requestBodies/MulticastRule"}
      responses:
        "201": {$ref: "#/components/responses/MulticastRule"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/multicast-rules/{id}:
    parameters: [{name: id, in: path, required: true, schema: {type: string}}]
    get:
      operationId: getMulticastRule
      summary: A multicast rule
      responses:
        "200": {$ref: "#/components/responses/MulticastRule"}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: setMulticastRule
      summary: Create or replace a multicast rule
      security: [{token: []}]
      requestBody: {$ref: "#/components/requestBodies/MulticastRule"}
      responses:
        "200": {$ref: "#/components/responses/MulticastRule"}
        "201": {$ref: "#/components/responses/MulticastRule"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteMulticastRule
      summary: End a multicast rule
      security: [{token: []}]
      responses:
        "204": {description: It has ended}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/announcements:
    get:
      operationId: getAnnouncements
      summary: The mesh's policy, and the announcements that it refuses
      responses:
        "200": {description: The policy, content: {application/json: {schema: {$ref: "#/components/schemas/Announcements"}}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: setAnnouncements
      summary: Replace the mesh's policy
      security: [{token: []}]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Announcements"}}}}
      responses:
        "200": {description: The policy, content: {application/json: {schema: {$ref: "#/components/schemas/Announcements"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/certificates:
    get:
      operationId: listCertificates
      summary: The names under which routers have connected, and those that are revoked
      responses:
        "200": {description: The names, content: {application/json: {schema: {$ref: "#/components/schemas/Certificates"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/revocations/{id}:
    parameters: [{name: id, in: path, required: true, schema: {type: string}}]
    put:
      operationId: revoke
      summary: Shut out the router or the controller of a name, or the controller of an id
      security: [{token: []}]
      responses:
        "200": {description: What the name stood for, content: {application/json: {schema: {$ref: "#/components/schemas/Revocation"}}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: reinstate
      summary: Admit a router's certificate again
      security: [{token: []}]
      responses:
        "204": {description: It is admitted}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/renewal:
    post:
      operationId: renew
      summary: Replace the controllers' keys and token, and renew the routers' certificates
      security: [{token: []}]
      responses:
        "202": {description: The controllers restart within seconds, content: {application/json: {schema: {$ref: "#/components/schemas/Renewal"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/mesh-key:
    post:
      operationId: changeMeshKey
      summary: Hand a mesh key to all routers, and retire the old one. It needs HTTPS or loopback.
      security: [{token: []}]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/NewKey"}}}}
      responses:
        "200": {description: It is done, content: {application/json: {schema: {$ref: "#/components/schemas/KeyChange"}}}}
        "409": {description: It has stopped because it would strand a router, content: {application/json: {schema: {$ref: "#/components/schemas/KeyChange"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tokens:
    get:
      operationId: listTokens
      summary: The named tokens
      responses:
        "200": {description: The tokens, content: {application/json: {schema: {$ref: "#/components/schemas/Tokens"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: createToken
      summary: Make a token
      security: [{token: []}]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}}
      responses:
        "201": {description: The token with its secret, content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/tokens/{id}:
    parameters: [{name: id, in: path, required: true, schema: {type: string}}]
    delete:
      operationId: revokeToken
      summary: Revoke a token
      security: [{token: []}]
      responses:
        "204": {description: It is revoked}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/changes:
    get:
      operationId: listChanges
      summary: The changes that this controller has taken, the oldest first
      responses:
        "200": {description: The changes, content: {application/json: {schema: {$ref: "#/components/schemas/Changes"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/cluster:
    get:
      operationId: getCluster
      summary: The controllers, and the routers that are assigned to one
      responses:
        "200": {description: The cluster, content: {application/json: {schema: {$ref: "#/components/schemas/Cluster"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/cluster/controllers/{id}:
    parameters: [{name: id, in: path, required: true, schema: {type: string}}]
    put:
      operationId: setDuty
      summary: Activate or drain a controller
      security: [{token: []}]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Duty"}}}}
      responses:
        "200": {description: The duty, content: {application/json: {schema: {$ref: "#/components/schemas/Duty"}}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: removeController
      summary: Have a controller hand over its routers and its vote, and exit
      security: [{token: []}]
      responses:
        "202": {description: It is leaving, content: {application/json: {schema: {$ref: "#/components/schemas/Duty"}}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/cluster/routers/{address}:
    parameters: [{name: address, in: path, required: true, schema: {$ref: "#/components/schemas/Address"}}]
    put:
      operationId: assignRouter
      summary: Give a router to a controller, however far that is
      security: [{token: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, required: [controller], properties: {controller: {type: string}}}}}
      responses:
        "200": {description: The assignment, content: {application/json: {schema: {$ref: "#/components/schemas/Assignment"}}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: unassignRouter
      summary: Leave a router to the nearest controller again
      security: [{token: []}]
      responses:
        "204": {description: The assignment has ended}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/settings:
    get:
      operationId: getSettings
      summary: All settings as they are stored, for a backup
      responses:
        "200":
          description: The answer
          content:
            application/json:
              schema:
                type: object
                required: [id, settings]
                properties:
                  id: {type: string, description: This controller's}
                  settings: {type: object, additionalProperties: {type: string}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/events:
    get:
      operationId: streamEvents
      summary: What happens from now on, as server-sent events
      responses:
        "200":
          description: The data of each message is an Event. The stream ends after one of kind `lost`.
          content: {text/event-stream: {schema: {$ref: "#/components/schemas/Event"}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/openapi.yaml:
    get:
      operationId: getOpenAPI
      summary: This file
      responses:
        "200": {description: The file, content: {application/yaml: {schema: {type: string}}}}
        default: {$ref: "#/components/responses/Error"}
  /metrics:
    get:
      operationId: getPrometheusMetrics
      summary: Figures for Prometheus
      responses:
        "200": {description: The figures, content: {text/plain: {schema: {type: string}}}}
        default: {$ref: "#/components/responses/Error"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer}
  parameters:
    family: {name: family, in: query, description: Both if it is left out., schema: {type: string, enum: [ipv4, ipv6]}}
    source: {name: source, in: path, required: true, schema: {$ref: "#/components/schemas/Address"}}
    target: {name: target, in: path, required: true, schema: {$ref: "#/components/schemas/Address"}}
  requestBodies:
    Watch: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Watch"}}}}
    Reservation: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Reservation"}}}}
    GatewayRule: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/GatewayRule"}}}}
    Slice: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Slice"}}}}
    MulticastRule: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/MulticastRule"}}}}
  responses:
    MulticastRule: {description: The rule as it is stored, content: {application/json: {schema: {$ref: "#/components/schemas/MulticastRule"}}}}
    Slice: {description: The slice as it is stored, content: {application/json: {schema: {$ref: "#/components/schemas/Slice"}}}}
    Policies: {description: The policies, content: {application/json: {schema: {$ref: "#/components/schemas/Policies"}}}}
    Reservation: {description: The reservation as it is stored, content: {application/json: {schema: {$ref: "#/components/schemas/Reservation"}}}}
    GatewayRule: {description: The rule as it is stored, content: {application/json: {schema: {$ref: "#/components/schemas/GatewayRule"}}}}
    Metric: {description: The metric, content: {application/json: {schema: {$ref: "#/components/schemas/MetricSetting"}}}}
    Watch: {description: The watch as it is stored, content: {application/json: {schema: {$ref: "#/components/schemas/Watch"}}}}
    Error:
      description: >-
        400 invalid, 401 no or wrong token, 403 read-only token, 404 unknown,
        409 conflict, 413 body too large, 429 a limit is reached, 503 no quorum
      content:
        application/json:
          schema: {type: object, required: [error], properties: {error: {type: string}}}
  schemas:
    Address: {type: string, example: 10.0.0.1}
    Addresses: {type: array, items: {$ref: "#/components/schemas/Address"}}
    Prefix: {type: string, example: 10.1.0.0/16}
    Time: {type: string, format: date-time}
    Count: {type: integer, format: int64, minimum: 0}
    Metric: {type: string, enum: [etx, hops, delay]}
    MetricSetting:
      type: object
      required: [metric]
      properties:
        metric: {$ref: "#/components/schemas/Metric"}
    Status:
      type: object
      required: [version, id, started_at, metric, families, stats]
      properties:
        version: {type: string}
        id: {type: string, description: 16 hexadecimal digits}
        started_at: {$ref: "#/components/schemas/Time"}
        metric: {$ref: "#/components/schemas/Metric"}
        families:
          type: object
          required: [ipv4, ipv6]
          properties:
            ipv4: {$ref: "#/components/schemas/Census"}
            ipv6: {$ref: "#/components/schemas/Census"}
        stats: {$ref: "#/components/schemas/Stats"}
    Census:
      type: object
      required: [routers, programmable, gateways, links]
      properties:
        routers: {$ref: "#/components/schemas/Count"}
        programmable: {$ref: "#/components/schemas/Count"}
        gateways: {$ref: "#/components/schemas/Count"}
        links: {type: integer, description: One for each direction}
    Stats:
      type: object
      description: The controller's work since it started
      properties:
        connections: {$ref: "#/components/schemas/Count"}
        messages_sent: {$ref: "#/components/schemas/Count"}
        messages_received: {$ref: "#/components/schemas/Count"}
        bytes_sent: {$ref: "#/components/schemas/Count"}
        bytes_received: {$ref: "#/components/schemas/Count"}
        refused: {type: integer, description: Connections and messages that were malformed or over a limit}
        flow_changes: {$ref: "#/components/schemas/Count"}
        updates: {type: integer, description: Completed updates of routing}
        last_update_seconds: {type: number, description: From the first event of the last update to its last confirmation}
        updating: {type: boolean}
    NetworkGraph:
      type: object
      required: [type, protocol, version, metric, nodes, links]
      properties:
        type: {type: string, enum: [NetworkGraph]}
        protocol: {type: string}
        version: {type: string}
        metric: {type: string, enum: [etx], description: "The unit of cost, whatever paths are chosen by"}
        nodes:
          type: array
          items:
            type: object
            required: [id, properties]
            properties:
              id: {$ref: "#/components/schemas/Address"}
              label: {type: string}
              local_addresses: {$ref: "#/components/schemas/Addresses"}
              properties: {$ref: "#/components/schemas/Router"}
        links:
          type: array
          description: One for each direction
          items:
            type: object
            required: [source, target, cost, properties]
            properties:
              source: {$ref: "#/components/schemas/Address"}
              target: {$ref: "#/components/schemas/Address"}
              cost: {type: number}
              properties: {$ref: "#/components/schemas/LinkSample"}
    Router:
      type: object
      required: [address, gateway, programmable, flows]
      properties:
        address: {$ref: "#/components/schemas/Address"}
        name: {type: string, description: "It comes from the mesh, and may be any text"}
        aliases: {$ref: "#/components/schemas/Addresses"}
        networks: {type: array, items: {$ref: "#/components/schemas/Prefix"}}
        gateway: {type: boolean}
        programmable: {type: boolean, description: It has a master}
        master: {type: string, description: "In a cluster, the id of that controller"}
        controller_only: {type: boolean}
        babel: {type: boolean, description: It is known to run Babel}
        unseen: {type: boolean, description: "Only its Babel routes are known, and the links that its neighbours report"}
        problem: {type: string, description: "Why it gets no flows although it has a master. It may quote the router, and be any text."}
        datapath_id: {type: string}
        connected_at: {$ref: "#/components/schemas/Time"}
        flows: {type: integer, description: Those of this controller}
        overloaded: {type: boolean}
        airtime: {type: number, description: The share of time that it and its neighbours want to transmit in}
    RouterDetail:
      allOf:
        - $ref: "#/components/schemas/Router"
        - type: object
          description: The lists are empty for a legacy router.
          required: [interfaces, mprs, selectors, steered]
          properties:
            interfaces:
              type: array
              items:
                type: object
                required: [name, kind, tx_kbps, rx_kbps, queue_packets]
                properties:
                  name: {type: string}
                  kind: {type: string, description: "ethernet, radio or tunnel"}
                  capacity_kbps: {$ref: "#/components/schemas/Count"}
                  tx_kbps: {$ref: "#/components/schemas/Count"}
                  rx_kbps: {$ref: "#/components/schemas/Count"}
                  queue_packets: {$ref: "#/components/schemas/Count"}
            mprs: {$ref: "#/components/schemas/Addresses"}
            selectors: {$ref: "#/components/schemas/Addresses"}
            steered:
              type: array
              items:
                type: object
                required: [prefix, via]
                properties:
                  prefix: {$ref: "#/components/schemas/Prefix"}
                  via: {$ref: "#/components/schemas/Address"}
                  port: {type: integer, description: The port of a flow. A route has none.}
    LinkSample:
      type: object
      description: Only a programmable source measures more than ETX and loss.
      required: [etx, loss]
      properties:
        at: {$ref: "#/components/schemas/Time"}
        etx: {type: number}
        loss: {type: number, description: From 0 to 1; estimated from ETX for a legacy source}
        delay_ms: {type: number}
        jitter_ms: {type: number}
        bits_per_second: {type: number}
        utilisation: {type: number, description: "From 0 to 1, where the capacity is known"}
    Path:
      type: object
      required: [metric, reason, chosen, olsr, steps]
      properties:
        metric: {$ref: "#/components/schemas/Metric"}
        reason: {type: string, description: A sentence for people}
        chosen: {$ref: "#/components/schemas/Walk"}
        olsr: {$ref: "#/components/schemas/Walk"}
        steps:
          type: array
          description: Who decides at each router of the chosen path but the last
          items:
            type: object
            required: [router, by]
            properties:
              router: {$ref: "#/components/schemas/Address"}
              by: {type: string, enum: [controller, olsr, legacy, reported, guess], description: The last two are for meshes with Babel}
              ties: {$ref: "#/components/schemas/Addresses"}
    Walk:
      type: object
      required: [routers, etx, delay_ms]
      properties:
        routers: {$ref: "#/components/schemas/Addresses"}
        etx: {type: number}
        delay_ms: {type: number, description: Estimated where it is not measured}
    Watch:
      type: object
      description: >-
        A flow has source and destination, and may have protocol and port. A prefix has destination.
        A router has router. A link leads from router to neighbor. An address may stand for a prefix.
      required: [kind]
      properties:
        id: {type: string}
        kind: {type: string, enum: [flow, link, router, prefix]}
        source: {$ref: "#/components/schemas/Prefix"}
        destination: {$ref: "#/components/schemas/Prefix"}
        protocol: {type: string, enum: [tcp, udp]}
        port: {type: integer, minimum: 1, maximum: 65535, description: Of the destination}
        router: {$ref: "#/components/schemas/Address"}
        neighbor: {$ref: "#/components/schemas/Address"}
        mode: {type: string, enum: [push, adaptive, fixed], default: push}
        interval_seconds: {type: number, minimum: 0.5, maximum: 3600, description: For the mode fixed}
    WatchState:
      allOf:
        - $ref: "#/components/schemas/Watch"
        - type: object
          required: [id, bits_per_second, messages, history]
          properties:
            measured_at: {$ref: "#/components/schemas/Address"}
            problem: {type: string, description: Why it is not measured}
            bits_per_second: {type: number}
            messages: {type: integer, description: "What measuring it has cost, both ways"}
            history:
              type: array
              description: Each rate holds from its time until the next one's.
              items:
                type: object
                required: [at, bits_per_second]
                properties:
                  at: {$ref: "#/components/schemas/Time"}
                  bits_per_second: {type: number}
    Policies:
      type: object
      properties:
        relief: {type: boolean}
        contention: {type: boolean}
        balancing: {type: boolean}
    Flow:
      type: object
      description: >-
        The traffic between two addresses, from the first programmable router that sees it.
        One that has been moved has olsr_routers, policy, reason and moved_at.
      required: [source, destination, bits_per_second, routers, leaves]
      properties:
        source: {$ref: "#/components/schemas/Address"}
        destination: {$ref: "#/components/schemas/Address"}
        bits_per_second: {type: number, description: Before any meter}
        routers: {$ref: "#/components/schemas/Addresses"}
        leaves: {type: boolean, description: By the last router's uplink}
        olsr_routers: {$ref: "#/components/schemas/Addresses"}
        policy: {type: string, enum: [relief, contention]}
        reason: {type: string}
        moved_at: {$ref: "#/components/schemas/Time"}
        limit_bits_per_second: {type: number, description: For a reservation's sake}
    Congestion:
      type: object
      required: [kind, router, load, reason]
      properties:
        kind: {type: string, enum: [air, link, queue, uplink]}
        router: {$ref: "#/components/schemas/Address"}
        neighbor: {$ref: "#/components/schemas/Address"}
        load: {type: number, description: "What is offered, so it can exceed 1"}
        reason: {type: string}
        alarms_held_until: {$ref: "#/components/schemas/Time"}
    Gateway:
      type: object
      required: [address]
      properties:
        address: {$ref: "#/components/schemas/Address"}
        problem: {type: string, description: Why routers avoid it}
        uplink:
          type: object
          description: A legacy gateway reports none. Capacities are in bit/s, and 0 if unknown.
          properties:
            nat: {type: boolean}
            takes_tunnels: {type: boolean}
            down_bits_per_second: {type: number}
            up_bits_per_second: {type: number}
            down_capacity: {type: number}
            up_capacity: {type: number}
        shares:
          type: array
          description: Where new connections go that OLSR would send here
          items:
            type: object
            properties:
              gateway: {$ref: "#/components/schemas/Address"}
              part: {type: number}
        reason: {type: string}
        shared_at: {$ref: "#/components/schemas/Time"}
    Reservation:
      type: object
      required: [source, destination, bits_per_second]
      properties:
        id: {type: string}
        source: {$ref: "#/components/schemas/Prefix"}
        destination: {$ref: "#/components/schemas/Prefix"}
        bits_per_second: {type: number, minimum: 1000, description: Of Ethernet frames}
        max_delay_ms: {type: number, minimum: 0}
        admitted_at: {$ref: "#/components/schemas/Time"}
    ReservationState:
      allOf:
        - $ref: "#/components/schemas/Reservation"
        - type: object
          required: [id, routers]
          properties:
            routers: {$ref: "#/components/schemas/Addresses"}
            delay_ms: {type: number, description: Estimated}
            problem: {type: string, description: Why it is not met}
    GatewayRule:
      type: object
      description: A prefix that is left out means all addresses.
      required: [action, gateway]
      properties:
        id: {type: string}
        source: {$ref: "#/components/schemas/Prefix"}
        destination: {$ref: "#/components/schemas/Prefix"}
        action: {type: string, enum: [pin, block]}
        gateway: {$ref: "#/components/schemas/Address"}
    GatewayRuleState:
      allOf:
        - $ref: "#/components/schemas/GatewayRule"
        - type: object
          properties:
            problem: {type: string, description: "Why it does not hold, or not for all"}
    Slice:
      type: object
      description: It has either prefixes, which must hold both of a packet's addresses, or a vlan.
      required: [controller, routers]
      properties:
        id: {type: string}
        controller: {type: string, example: "tcp:10.0.0.9:6633"}
        routers: {$ref: "#/components/schemas/Addresses"}
        prefixes: {type: array, maxItems: 8, items: {$ref: "#/components/schemas/Prefix"}}
        vlan: {type: integer, minimum: 1, maximum: 4094}
        max_flows: {type: integer, minimum: 1, maximum: 4096, default: 256, description: In each router}
    SliceState:
      allOf:
        - $ref: "#/components/schemas/Slice"
        - type: object
          required: [id, problems]
          properties:
            problems:
              type: array
              description: One for each router whose part is not at work
              items:
                type: object
                properties:
                  router: {$ref: "#/components/schemas/Address"}
                  problem: {type: string}
    MulticastRule:
      type: object
      description: The narrowest that holds a group counts.
      required: [groups, bits_per_second]
      properties:
        id: {type: string}
        groups: {type: string, example: 239.1.0.0/16}
        bits_per_second: {type: number, minimum: 1000, maximum: 1000000000, description: "Of each group, from each router"}
        mode: {type: string, enum: [adaptive, unicast, tree], default: adaptive}
        threshold: {type: number, minimum: 0, maximum: 1, default: 0.25, description: The load from which a link should carry a packet only once}
    Group:
      type: object
      required: [group, receivers, senders]
      properties:
        group: {$ref: "#/components/schemas/Address"}
        rule: {type: string, description: None if it may not cross the mesh}
        receivers: {$ref: "#/components/schemas/Addresses"}
        senders:
          type: array
          items:
            type: object
            required: [router, hosts, bits_per_second, receivers]
            properties:
              router: {$ref: "#/components/schemas/Address"}
              hosts: {$ref: "#/components/schemas/Count"}
              bits_per_second: {type: number, description: Of one copy}
              tree: {$ref: "#/components/schemas/Address"}
              receivers:
                type: array
                items:
                  type: object
                  required: [router, mode]
                  properties:
                    router: {$ref: "#/components/schemas/Address"}
                    mode: {type: string, enum: [tree, unicast, unserved]}
                    reason: {type: string, description: Why it is not on a tree}
    Tree:
      type: object
      required: [id, groups, routers, links]
      properties:
        id: {$ref: "#/components/schemas/Address"}
        groups: {$ref: "#/components/schemas/Addresses"}
        routers: {$ref: "#/components/schemas/Addresses"}
        links: {type: array, description: Each is from and to, items: {$ref: "#/components/schemas/Addresses"}}
    Duty:
      type: object
      required: [duty]
      properties:
        id: {type: string}
        duty: {type: string, enum: [active, standby, removed]}
    Assignment:
      type: object
      required: [router, controller]
      properties:
        router: {$ref: "#/components/schemas/Address"}
        controller: {type: string}
    Cluster:
      type: object
      required: [clustered, quorum, controllers, assignments]
      properties:
        clustered: {type: boolean}
        quorum: {type: boolean, description: "Without one, this controller masters no router"}
        assignments: {type: array, items: {$ref: "#/components/schemas/Assignment"}}
        controllers:
          type: array
          items:
            allOf:
              - $ref: "#/components/schemas/Duty"
              - type: object
                required: [id, self, alive, store, routers]
                properties:
                  name: {type: string, description: Under which its data directory was made}
                  self: {type: boolean}
                  alive: {type: boolean}
                  router: {$ref: "#/components/schemas/Address"}
                  store: {type: string, enum: [voter, learner, client]}
                  routers: {type: integer, description: That it masters}
    Texts: {type: array, items: {type: string}}
    Prefixes: {type: array, items: {$ref: "#/components/schemas/Prefix"}}
    Announcements:
      type: object
      description: A router is named by its main address, or by a prefix that holds it.
      properties:
        gateways: {type: array, nullable: true, items: {$ref: "#/components/schemas/Prefix"}, description: Any router if it is null or left out}
        networks:
          type: array
          items:
            type: object
            required: [prefix]
            properties:
              prefix: {$ref: "#/components/schemas/Prefix"}
              routers: {$ref: "#/components/schemas/Prefixes"}
        check: {$ref: "#/components/schemas/Addresses"}
        refused:
          type: array
          items:
            type: object
            required: [router, prefix, reason]
            properties:
              router: {$ref: "#/components/schemas/Address"}
              prefix: {$ref: "#/components/schemas/Prefix"}
              reason: {type: string}
    Certificates:
      type: object
      required: [certificates]
      properties:
        certificates:
          type: array
          items:
            type: object
            required: [name, addresses, revoked]
            properties:
              name: {type: string}
              addresses: {$ref: "#/components/schemas/Addresses"}
              revoked: {type: boolean}
    Revocation:
      type: object
      required: [id, addresses, controllers]
      properties:
        id: {type: string}
        addresses: {$ref: "#/components/schemas/Addresses"}
        controllers: {$ref: "#/components/schemas/Texts"}
        renewal: {$ref: "#/components/schemas/Renewal"}
    Renewal:
      type: object
      required: [pin, controllers, left_out]
      description: The lists have the ids of the controllers that get the new keys, and of those that are not alive.
      properties:
        pin: {type: string}
        controllers: {$ref: "#/components/schemas/Texts"}
        left_out: {$ref: "#/components/schemas/Texts"}
    NewKey:
      type: object
      required: [key]
      properties:
        key: {type: string, minLength: 32, maxLength: 250}
        reused: {type: boolean, description: "The key was not made for this request, so it is refused if a revoked router may hold it"}
        force: {type: boolean, description: Go on although that strands routers}
    KeyChange:
      type: object
      properties:
        error: {type: string}
        routers: {type: integer, description: That have taken the last step that was tried}
        left_out:
          type: array
          items:
            type: object
            required: [reason]
            properties:
              name: {type: string}
              address: {$ref: "#/components/schemas/Address"}
              reason: {type: string}
    Token:
      type: object
      required: [id]
      properties:
        id: {type: string}
        read_only: {type: boolean}
        token: {type: string, description: Only in the answer that makes it}
    Tokens:
      type: object
      required: [tokens]
      properties:
        tokens: {type: array, items: {$ref: "#/components/schemas/Token"}}
    Changes:
      type: object
      required: [changes]
      properties:
        changes:
          type: array
          items:
            type: object
            required: [at, token, from, method, resource, status]
            properties:
              at: {$ref: "#/components/schemas/Time"}
              token: {type: string, description: Its name}
              from: {type: string}
              method: {type: string}
              resource: {type: string}
              status: {type: integer}
              body: {type: string, description: "Its first KiB, unless it holds a key"}
    Event:
      type: object
      required: [at, kind]
      properties:
        at: {$ref: "#/components/schemas/Time"}
        kind:
          type: string
          description: >-
            router-connected, router-disconnected, router-appeared, router-vanished, link-up, link-down,
            networks-changed, rerouted, overloaded, relieved, rate, flow-moved, shares-changed,
            reservation-met, reservation-unmet, datapath-down, datapath-up, gateway-new, gateway-failing, gateway-working,
            announcement-refused, quorum-lost or lost
        router: {$ref: "#/components/schemas/Address"}
        neighbor: {$ref: "#/components/schemas/Address"}
        watch: {type: string}
        bits_per_second: {type: number, description: Of a rate event; left out when it is zero}
        source: {$ref: "#/components/schemas/Prefix"}
        destination: {$ref: "#/components/schemas/Prefix"}
        reservation: {type: string}
        reason: {type: string}
