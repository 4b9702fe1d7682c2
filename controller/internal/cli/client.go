package cli

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"meshflow/internal/netjson"
)

const defaultHTTP = "127.0.0.1:8080"

func httpFlag(cmd *cobra.Command, address *string) {
	cmd.Flags().StringVar(address, "http", defaultHTTP, "ask the controller that serves its API at `IP:PORT`")
}

// fetch reads a resource from a running controller's API. The token may be empty on loopback.
func fetch(ctx context.Context, address, token, resource string) ([]byte, error) {
	at, err := parseHTTP(address)
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprintf("http://%v/api/v1/%s", at, resource), nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+token)
	client := http.Client{Timeout: time.Minute, Transport: new(http.Transport)} // unlike the default transport, it uses no proxy
	response, err := client.Do(request)
	if err != nil {
		return nil, fmt.Errorf("no controller answers (start it, or name it with --http): %w", err)
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(response.Body, netjson.MaxSize))
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%v answers %s: %.200q", at, response.Status, strings.TrimSpace(string(answer)))
	}
	return answer, err
}
