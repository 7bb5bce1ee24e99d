export { GroupSocket, listenOnDevice } from "./link_listeners.ts";
