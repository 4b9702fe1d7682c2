package mesh

import (
	"context"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"time"
)

// OfferPage serves the node's controller on the machine's own loopback until ctx ends, and returns the address.
func (n *Node) OfferPage(ctx context.Context) (string, error) {
	listener, err := net.Listen("tcp", ControllerHTTP)
	if err != nil {
		if listener, err = net.Listen("tcp", "127.0.0.1:0"); err != nil {
			return "", err
		}
	}
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: ControllerHTTP})
	proxy.Transport = &http.Transport{DialContext: n.Dial}
	proxy.ErrorHandler = func(w http.ResponseWriter, _ *http.Request, err error) {
		http.Error(w, "the lab's controller is not running: "+err.Error(), http.StatusBadGateway)
	}
	server := &http.Server{Handler: proxy, ReadHeaderTimeout: time.Minute}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	go func() { _ = server.Serve(listener) }() // ends with Close
	return "http://" + listener.Addr().String() + "/", nil
}
