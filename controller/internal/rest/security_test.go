package rest

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"meshflow/controller/internal/api"
	"meshflow/internal/testenv"
)

func (c client) newToken(body string) func(line, body string) *http.Request {
	var made api.Token
	testenv.Check(c, json.Unmarshal(c.want(request("POST /api/v1/tokens", body), 201).Body.Bytes(), &made))
	return func(line, body string) *http.Request {
		r := request(line, body)
		r.RemoteAddr = "192.0.2.1:40000"
		r.Header.Set("Authorization", "Bearer "+made.Secret)
		return r
	}
}

func TestNamedTokensAreRecordedLimitedAndRevoked(t *testing.T) {
	c := withCore(t)
	anna, wall := c.newToken(`{"id": "anna"}`), c.newToken(`{"id": "wall", "read_only": true}`)
	c.want(request("POST /api/v1/tokens", `{"id": "anna"}`), 409)
	c.want(request("POST /api/v1/tokens", `{"id": "default"}`), 400)
	c.want(wall("GET /api/v1/tokens", ""), 200, `{"tokens":[{"id":"anna","read_only":false},{"id":"wall","read_only":true}]}`)
	c.want(wall("PUT /api/v1/metric", `{"metric": "delay"}`), 403, "wall is read-only")
	c.want(wall("POST /api/v1/tokens", `{"id": "more"}`), 403)
	c.want(anna("PUT /api/v1/metric", `{"metric": "hops"}`), 200)
	c.want(request("DELETE /api/v1/tokens/anna", ""), 204)
	c.want(anna("GET /api/v1/metric", ""), 401)

	log := c.want(wall("GET /api/v1/changes", ""), 200,
		`"token":"anna","from":"192.0.2.1:40000","method":"PUT","resource":"metric","status":200,"body":"{\"metric\": \"hops\"}"`,
		`"token":"default","from":"127.0.0.1:40000","method":"DELETE","resource":"tokens/anna"`).Body.String()
	stored := c.want(request("GET /api/v1/settings", ""), 200).Body.String()
	secret := strings.TrimPrefix(wall("GET /", "").Header.Get("Authorization"), "Bearer ")
	if strings.Count(log, `"at"`) != 4 || strings.Contains(log+stored, secret) {
		t.Error(log, stored)
	}
}

func TestAMeshKeyIsNeitherRecordedNorTakenInTheClear(t *testing.T) {
	c := withCore(t)
	body := `{"key": "` + strings.Repeat("secret", 6) + `"}`
	c.want(c.newToken(`{"id": "remote"}`)("POST /api/v1/mesh-key", body), 403, "in the clear")
	c.want(request("POST /api/v1/mesh-key", `{"key": "short"}`), 400, "32 to 250")
	c.want(request("POST /api/v1/mesh-key", body), 409, "no router has taken the key")
	if log := c.want(request("GET /api/v1/changes", ""), 200, "mesh-key").Body.String(); strings.Contains(log, "secret") {
		t.Error(log)
	}
}

func TestThePolicyKeepsNoGatewaysAndAnyGatewayApart(t *testing.T) {
	c := withCore(t)
	c.want(request("GET /api/v1/announcements", ""), 200, `"gateways":null`)
	c.want(request("PUT /api/v1/announcements", `{"gateways": []}`), 200, `"gateways":[]`)
	const policy = `{"gateways": ["10.0.0.1"], "networks": [{"prefix": "10.1.0.0/16"}], "check": ["192.0.2.1"]}`
	shown := c.want(request("PUT /api/v1/announcements", policy), 200, `["10.0.0.1/32"]`, `"routers":[]`).Body.String()
	c.want(request("PUT /api/v1/announcements", shown), 200, shown)
	for body, want := range map[string]string{
		`{"gateways": ["roof"]}`: `gateways \"roof\"`, `{"networks": [{"prefix": "10.1.0.1/16"}]}`: "host bits",
		`{"check": ["127.0.0.1"]}`: "beyond",
		`{"networks": [{"prefix": "10.1.0.0/16"}, {"prefix": "10.1.0.0/16"}]}`: "twice", `{"gateway": []}`: "unknown field",
	} {
		c.want(request("PUT /api/v1/announcements", body), 400, want)
	}
}

func TestRevokingAndRenewing(t *testing.T) {
	c := withCore(t)
	c.want(request("PUT /api/v1/revocations/roof", ""), 200, `"addresses":[],"controllers":[]`)
	c.want(request("GET /api/v1/certificates", ""), 200)
	c.want(request("DELETE /api/v1/revocations/roof", ""), 204)
	c.want(request("DELETE /api/v1/revocations/roof", ""), 404)
	c.want(request("POST /api/v1/renewal", ""), 202, `"pin":"sha256:`)
}
