"""What logs call their fields. Names are compared in lower case, without punctuation."""

BLOCKS = "lbn lba block offset"
USUAL = {
    "key": f"""key cachekey hashedhostpathquery hashedpathquery url requesturl fullurl urlfull
        originalrequesturiwithargs hostandpath urloriginal requesturi clientrequesturi target
        requesttarget csuri request requestline uri path csuristem uripath urlpath requestpath
        clientrequestpath reqpath documenturi req requrl xenvoyoriginpath objectid objid objectkey
        object obj pageid page pageurl itemid item contentid resource filename file {BLOCKS} hash
        id""",
    "time": """timestamp time ts datetime msec timeiso8601 timelocal relativeunix unixtime epoch
        unix edgestarttimestamp startutc starttime timestart starteddatetime reqtimesec optime
        eventtime arrivaltime arrival clocktime timegenerated timeutc timestamputc createdat logtime
        timegeneratedutc startedat edgeendtimestamp seconds t date""",
    "size": """size objectsize objsize responsesize bytes sizebytes bodybytessent bytessent scbytes
        edgeresponsebytes downstreamcontentsize contentlength responsebytes bodybytes bodysize
        httpresponsebodybytes filesize length responsebodysize responsebodysizebytes respbodysize
        edgeresponsebodybytes sentbytes bytesout bytesread valuesize senthttpcontentlength
        sccontentlen totalbytes byteswritten networkbyteswritten resheaderscontentlength""",
    "fetch": """fetch fetchtime delay origindelay timefirstbyte timetofirstbyte
        upstreamresponsetime originduration originresponsetime originresponseduration urt apptime
        upstreamtime upstreamservicetime xenvoyupstreamservicetime targetprocessingtime
        backendprocessingtime upstreamheadertime uht originresponseheaderreceiveduration
        serverresponselatency""",
    "method": """method requestmethod httpmethod csmethod clientrequestmethod verb reqmethod
        clientrequesthttpmethodname""",
    "date": "date datelocal logdate",
    "query": """csuriquery uriquery urlquery querystring querystr args query requestquery reqquery
        requestquerystring requestargs queryargs""",
    "volume": "asu volume volumeid deviceid disknumber",
    "step": "step",
    "cache": """cachestatus upstreamcachestatus cachecachestatus xedgeresponseresulttype
        xedgeresulttype responsestate fastlyinfostate xcache xcachestatus cfcachestatus
        senthttpxcache senthttpxcachestatus senthttpcachestatus upstreamhttpxcache
        respheaderscachestatus respheadersxcache cachehit xedgedetailedresulttype responseresulttype
        resulttype cacheresult cachestate cached ucs outcome cache cs""",
    "status": """status statuscode httpstatus httpstatuscode responsestatus responsecode scstatus
        responsestatuscode edgeresponsestatus downstreamstatus elbstatuscode""",
    "host": """xhostheader httphost hostheader requesthost reqhost clientrequesthost authority
        clientrequesthttphost cshost vhost virtualhost urldomain originalhost reqheadershost
        requestheadershost host servername domain""",
    "client": """client clientip clientaddr remoteaddr remoteip cip cliip remotehost clienthost
        requestremoteip requestclientip clientaddress remoteaddress clientid sourceip srcip ip
        downstreamremoteaddress xforwardedfor forwardedfor httpxforwardedfor""",
    "referer": """referer referrer httpreferer httpreferrer csreferer csreferrer requestreferer
        clientrequestreferer requestheadersreferer reqheadersreferer refererurl""",
    "range": "range httprange requestrange rangeheader csrange requestheadersrange",
    "range_start": "rangestart scrangestart",
    "range_end": "rangeend scrangeend",
    "cacheable": "cacheable iscacheable",
    "repeat": "opcount",
    "server": "storageserver",
    "captures": "captures",
    "route": "responseflags backendandserver",
    "request_line": "request requestline req",
}
"""By role, best first. A fetch time is in seconds unless its name has or implies a unit."""

DURATIONS = """requesttime reqtime rt ttfb edgetimetofirstbyte latency duration responsetime
    timetaken timeelapsed elapsed"""
"""How long the client waited. That is a fetch time only on rows that reached the origin."""

IMPLIED_UNITS = {
    "s": "relativeunix requesttime reqtime rt serverresponselatency",
    "ms": "upstreamservicetime xenvoyupstreamservicetime",
    "ns": "originduration originresponsetime",
}
ZERO_IS_NO_FETCH = """originduration originresponsetime originresponseduration
    originresponseheaderreceiveduration"""

VENDORS = {
    "Akamai DataStream": "reqtimesec: turnaroundtimemsec=fetch_ms",
    "Azure Application Gateway": "propertieshttpstatus: propertiestimetaken=duration_ms",
    "Azure Application Gateway v2": "propertiesoriginalhost: propertiestimetaken=duration_s",
    "Azure Front Door": """propertieshttpstatuscode: propertiestimetaken=duration_s
        propertieshostname=vhost""",
    "Azure Log Analytics": """requesturis: requesturis=request_uri httpmethods=method
        httpstatuscodes=status httpstatuscoded=status responsebytess=size cachestatuss=cache_status
        timetakens=duration_s""",
    "Caddy": "ts requesturi duration: duration=duration_s",
    "Caddy's console": "requestproto requesturi duration: duration=duration_s",
    "CloudFront": "xedgeresulttype: timetaken=duration_s",
    "CloudFront, real time": "cshost cipversion: xhostheader=distribution",
    "dhproxy": "outcome waitseconds durationseconds: waitseconds=fetch_s",
    "Elastic Common Schema": "eventduration: eventduration=duration_ns",
    "Envoy": "responseflags: duration=duration_ms",
    "Fastly": "timestart timeelapsed: timeelapsed=duration_us",
    "Fastly's default": "responsestate timeelapsed: timeelapsed=duration_us",
    "Heroku": "dyno service: service=fetch_ms fwd=client",
    "IIS": "scwin32status: timetaken=duration_ms",
    "Imperva": """sourceservicename siteid: request=host_and_path url=host_and_path qstr=query
        start=time_ms in=size cn1=status act=cache_status cat=cache_status
        src=client ref=referer""",
    "Imperva, W3C": "ssiteid csuri: csuri=host_and_path csbytes=size scaction=cache_status",
    "Kong": "latenciesproxy: latenciesproxy=fetch_ms",
    "Meta key-value": "op opcount keysize: op=method",
    "Meta storage": "opname blockid iosize: blockid=key iosize=size opname=method",
    "MSR Cambridge": """timestamp hostname disknumber offset responsetime: timestamp=time_filetime
        hostname=storage_server responsetime=fetch_ticks""",
    "Traefik": "startutc requestpath: startutc=timestamp duration=duration_ns",
}
"""Products whose fields need more than their names to be understood. Before the colon are fields
that no other product has together, and after it the usual names that its fields stand for.
"""
