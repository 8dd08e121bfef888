// Preloaded into the suite's server, which would otherwise listen on every interface.
const { Server } = require('net')

const listen = Server.prototype.listen
Server.prototype.listen = function (port) {
  return listen.call(this, Number(port), '127.0.0.1')
}
